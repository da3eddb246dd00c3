#include "kernel/short_reply.h"

#include <stdlib.h>
#include <unistd.h>

#include "kernel/alias.h"
#include "kernel/notify.h"

#define LONGEST_WAIT_NS (2 * SECOND_NS)
#define POLL_NS (100 * MICROSECOND_NS)

/* Sends the size on a thread of its own, which the read that needs it then holds up. */
struct size_sender {
    struct job job;
    struct kernel *kernel;
    uint64_t node_id;
    atomic_uint references;
};

static void size_sender_put(struct size_sender *sender)
{
    if (sender && --sender->references == 0)
        free(sender);
}

static void run_size_sender(struct job *job)
{
    struct size_sender *sender = container_of(job, struct size_sender, job);
    alias_send_size(sender->kernel, sender->node_id);
    size_sender_put(sender);
}

/* Returns the size that a stat would show, or FILE_END while that is about to change. */
static uint64_t settle_size(struct page_cache *cache, uint64_t found_end, uint64_t started_ns)
{
    struct node *node = cache->node;
    uint64_t size = FILE_END;

    tree_lock(cache->kernel->tree);
    lock_take(&cache->kernel->lock);
    if (cache->checks == 0 && (node->changes == 0 || found_end == FILE_END)) {
        size = file_size(cache->file);
        /* After a change of ours the end may be out of date, and a size too small drops dirty
         * pages. */
        if (found_end < size && node->changed_ns < started_ns)
            page_cache_hide_growth(cache, found_end);
        size = node->hides_growth ? min_u64(size, node->shown_size) : size;
    }
    lock_release(&cache->kernel->lock);
    tree_unlock(cache->kernel->tree);
    return size;
}

void short_reply_begin(struct page_cache *cache, uint64_t found_end, uint64_t started_ns)
{
    struct kernel *kernel = cache->kernel;
    uint64_t deadline_ns = clock_now_ns() + LONGEST_WAIT_NS, told_size = FILE_END;
    struct size_sender *sender = malloc(sizeof(*sender));

    lock_take(&kernel->lock);
    cache->short_replies++;
    pthread_cond_broadcast(&kernel->invalidation_sent);
    lock_release(&kernel->lock);
    int fd = sender ? alias_open(kernel, cache->node->id) : -1;
    if (sender)
        *sender =
            (struct size_sender){.kernel = kernel, .node_id = cache->node->id, .references = 1};
    for (; fd >= 0 && clock_now_ns() < deadline_ns; clock_sleep(POLL_NS)) {
        uint64_t size = settle_size(cache, found_end, started_ns);
        if (size == FILE_END)
            continue;
        if (size < told_size) /* which voids the larger sizes that are on their way */
            notify_drop_attributes(kernel, cache->node);
        told_size = size;
        if (alias_known_size(fd) <= size)
            break;
        if (atomic_compare_exchange_strong(&sender->references, &(unsigned){1}, 2))
            workers_submit(kernel->pools->waits, &sender->job, run_size_sender);
    }
    if (fd < 0 || told_size == file_size(cache->file))
        file_forget_shrinking(cache->file);
    if (fd >= 0)
        close(fd);
    size_sender_put(sender);
} // NOLINT(clang-analyzer-unix.Malloc): the job has the other reference

void short_reply_end(struct page_cache *cache)
{
    tree_lock(cache->kernel->tree);
    lock_take(&cache->kernel->lock);
    cache->short_replies--;
    if (cache->node->hides_growth) {
        cache->size = SIZE_TO_SEND;
        page_cache_mark_stale(cache);
    }
    lock_release(&cache->kernel->lock);
    tree_unlock(cache->kernel->tree);
}
