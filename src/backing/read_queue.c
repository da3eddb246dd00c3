#include "backing/read_queue.h"

/* Parallel reads that end this far apart are not gaining from being parallel. */
#define SLOW_READ_NS (25 * MILLISECOND_NS)
/* A backing that was slow only for a moment also wins a trial, so one win counts for little. */
#define FIRST_VERDICT_NS (4 * SECOND_NS)
#define LONGEST_VERDICT_NS (60 * SECOND_NS)

enum {
    SAMPLE_READS = 8,
    CLEAR_GAIN = 2,
    VERDICT_GROWTH = 4
};

static bool must_wait(const struct read_queue *queue, uint64_t now_ns)
{
    return queue->running_count > 0 && (queue->order == READS_IN_ORDER || queue->is_on_trial ||
                                        now_ns < queue->verdict->in_order_until_ns);
}

static void start(struct read_queue *queue, struct queued_read *read, uint64_t now_ns)
{
    assert_held(&queue->lock);
    read->started_ns = now_ns;
    if (read->offset != queue->started_end) /* only a stream is measured */
        queue->sample = (struct read_sample){0};
    queue->started_end = read->offset + read->length;
    if (queue->running_count++ == 0)
        queue->busy_since_ns = read->started_ns;
}

bool read_queue_admit(struct read_queue *queue, struct queued_read *read, uint64_t now_ns)
{
    if (queue->order == READS_ANY_ORDER)
        return true;
    lock_take(&queue->lock);
    bool waits = must_wait(queue, now_ns) || !list_is_empty(&queue->waiting);
    if (waits)
        list_append(&queue->waiting, &read->link);
    else
        start(queue, read, now_ns);
    lock_release(&queue->lock);
    return !waits;
}

static void end_trial(struct read_verdict *verdict, bool is_order_faster, uint64_t now_ns)
{
    uint64_t lasts_ns = LONGEST_VERDICT_NS;
    if (is_order_faster) {
        /* A win adds to the last one only if the backing was slow again soon after that lapsed. */
        bool is_repeated = now_ns < verdict->in_order_until_ns + LONGEST_VERDICT_NS;
        uint64_t grown_ns = is_repeated ? verdict->lasts_ns * VERDICT_GROWTH : 0;
        lasts_ns = min_u64(max_u64(grown_ns, FIRST_VERDICT_NS), LONGEST_VERDICT_NS);
        verdict->lasts_ns = lasts_ns;
        verdict->in_order_until_ns = now_ns + lasts_ns;
    }
    verdict->next_trial_ns = now_ns + lasts_ns;
}

static void judge_sample(struct read_queue *queue, uint64_t now_ns)
{
    struct read_verdict *verdict = queue->verdict;
    double bytes_a_ns = (double)queue->sample.bytes / (double)(queue->sample.busy_ns + 1);

    if (queue->is_on_trial) {
        end_trial(verdict, bytes_a_ns > CLEAR_GAIN * queue->parallel_bytes_a_ns, now_ns);
        queue->is_on_trial = false;
    } else if (queue->sample.busy_ns > SAMPLE_READS * SLOW_READ_NS && queue->running_count > 0 &&
               now_ns >= verdict->next_trial_ns) {
        queue->parallel_bytes_a_ns = bytes_a_ns;
        queue->is_on_trial = true;
    }
    queue->sample = (struct read_sample){0};
}

static void measure(struct read_queue *queue, const struct queued_read *read, uint64_t now_ns)
{
    /* A trial counts only reads that had the descriptor to themselves. */
    if (!queue->is_on_trial ||
        (read->started_ns == queue->busy_since_ns && !queue->running_count)) {
        queue->sample.count++;
        queue->sample.bytes += read->length;
        queue->sample.busy_ns += now_ns - queue->busy_since_ns;
    }
    queue->busy_since_ns = now_ns;
    if (queue->sample.count == SAMPLE_READS)
        judge_sample(queue, now_ns);
}

/* The nearest one ahead, as an elevator would choose; else the lowest. */
static struct queued_read *take_next(struct read_queue *queue, uint64_t now_ns)
{
    struct queued_read *next = NULL;
    if (must_wait(queue, now_ns))
        return NULL;
    list_for_each (link, &queue->waiting) {
        struct queued_read *read = container_of(link, struct queued_read, link);
        if (!next || read->offset - queue->started_end < next->offset - queue->started_end)
            next = read;
    }
    if (next) {
        list_remove(&next->link);
        start(queue, next, now_ns);
    }
    return next;
}

struct queued_read *read_queue_end(struct read_queue *queue, const struct queued_read *read,
                                   uint64_t now_ns)
{
    if (queue->order == READS_ANY_ORDER)
        return NULL;
    lock_take(&queue->lock);
    queue->running_count--;
    if (queue->order == READS_UNKNOWN)
        measure(queue, read, now_ns);
    struct queued_read *next = take_next(queue, now_ns);
    lock_release(&queue->lock);
    return next;
}

struct queued_read *read_queue_next(struct read_queue *queue, uint64_t now_ns)
{
    lock_take(&queue->lock);
    struct queued_read *next = take_next(queue, now_ns);
    lock_release(&queue->lock);
    return next;
}
