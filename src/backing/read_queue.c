#include "backing/read_queue.h"

bool read_queue_admit(struct read_queue *queue, struct queued_read *read)
{
    if (!queue->is_ordered)
        return true;
    lock_take(&queue->lock);
    bool waits = queue->is_running;
    if (waits)
        list_append(&queue->waiting, &read->link);
    queue->is_running = true;
    lock_release(&queue->lock);
    return !waits;
}

/* The nearest one ahead, as an elevator would choose; else the lowest. */
struct queued_read *read_queue_end(struct read_queue *queue, const struct queued_read *ended)
{
    uint64_t position = ended->offset + ended->length;
    struct queued_read *next = NULL;

    if (!queue->is_ordered)
        return NULL;
    lock_take(&queue->lock);
    list_for_each (link, &queue->waiting) {
        struct queued_read *read = container_of(link, struct queued_read, link);
        if (!next || read->offset - position < next->offset - position)
            next = read;
    }
    if (next)
        list_remove(&next->link);
    queue->is_running = next != NULL;
    lock_release(&queue->lock);
    return next;
}
