#include "kernel/page_cache.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>

#include "meta/path.h"

/* Bounded, because the kernel may in turn be waiting for the thread that waits. */
#define LONGEST_AWAIT_NS (200 * MILLISECOND_NS)

/* Releases the lock meanwhile, as do send_range and send_size. */
static void invalidate(struct page_cache *cache, uint64_t start, uint64_t end)
{
    struct kernel *kernel = cache->kernel;
    if (start == 0 && end == FILE_END)
        cache->given_bytes = 0;
    lock_release(&kernel->lock);
    fuse_lowlevel_notify_inval_inode(kernel->connection.session, cache->node->id, (off_t)start,
                                     end == FILE_END ? 0 : (off_t)(end - start));
    lock_take(&kernel->lock);
    cache->sent_ns = clock_now_ns();
}

static void send_range(struct page_cache *cache, uint64_t start, uint64_t end)
{
    if (!cache->has_pages)
        return;
    cache->sendings++;
    invalidate(cache, start, end);
    cache->sendings--;
    pthread_cond_broadcast(&cache->kernel->invalidation_sent);
}

void page_cache_trim(struct page_cache *cache, uint64_t start, uint64_t end)
{
    assert_held(&cache->kernel->lock);
    if (cache->holds > 0)
        return;
    cache->trimmings++;
    invalidate(cache, start, end);
    cache->trimmings--;
}

/* The kernel ignores an answer that overlaps a change. Returns whether another try might help. */
static bool ask_for_size(const char *path)
{
    struct statx told, kept;
    if (statx(AT_FDCWD, path, AT_SYMLINK_NOFOLLOW | AT_STATX_FORCE_SYNC, STATX_SIZE, &told) < 0 ||
        statx(AT_FDCWD, path, AT_SYMLINK_NOFOLLOW | AT_STATX_DONT_SYNC, STATX_SIZE, &kept) < 0)
        return backing_is_outage(-errno);
    return kept.stx_size != told.stx_size;
}

/*
 * Mappings, asynchronous reads and copy_file_range go by the size that the kernel last heard, and
 * never ask again. No notification carries a size, so we stat the file through our own mount.
 */
static void send_size(struct page_cache *cache)
{
    struct kernel *kernel = cache->kernel;

    cache->size = SIZE_BEING_SENT;
    lock_release(&kernel->lock);
    tree_lock(kernel->tree);
    tree_await_moves(kernel->tree, cache->node);
    char *path = cache->node->open_count
                     ? path_below(kernel->tree, cache->node, kernel->connection.mount_point)
                     : NULL;
    tree_unlock(kernel->tree);
    bool wants_retry = path && !kernel->pools->is_stopping && ask_for_size(path);
    free(path);
    lock_take(&kernel->lock);
    if (cache->size == SIZE_BEING_SENT)
        cache->size = wants_retry ? SIZE_IN_DOUBT : SIZE_KNOWN;
    pthread_cond_broadcast(&kernel->invalidation_sent);
}

static bool has_work(const struct page_cache *cache)
{
    assert_held(&cache->kernel->lock);
    return (cache->is_stale || cache->size == SIZE_OWED) && cache->holds == 0;
}

static void run_job(struct job *job)
{
    struct page_cache *cache = container_of(job, struct page_cache, job);
    struct kernel *kernel = cache->kernel;

    lock_take(&kernel->lock);
    while (has_work(cache)) {
        if (cache->is_stale) {
            cache->is_stale = false;
            send_range(cache, 0, FILE_END);
        } else {
            send_size(cache);
        }
    }
    cache->has_job = false;
    lock_release(&kernel->lock);
    node_put(kernel->tree, cache->node);
}

/* One job a file, so that a file whose reads hang ties up one thread. */
static void start_job(struct page_cache *cache)
{
    if (!has_work(cache) || cache->has_job)
        return;
    cache->has_job = true;
    node_get(cache->node);
    workers_submit(cache->kernel->pools->jobs, &cache->job, run_job);
}

void page_cache_mark_stale(struct page_cache *cache)
{
    cache->is_stale |= cache->has_pages;
    start_job(cache);
}

void page_cache_drop(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    page_cache_mark_stale(cache);
    lock_release(&cache->kernel->lock);
}

void page_cache_drop_now(struct page_cache *cache, uint64_t start, uint64_t end)
{
    lock_take(&cache->kernel->lock);
    send_range(cache, start, end);
    lock_release(&cache->kernel->lock);
}

bool page_cache_is_stale(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    bool is_stale = cache->is_stale || cache->sendings > 0;
    lock_release(&cache->kernel->lock);
    return is_stale;
}

bool page_cache_was_dropped_since(struct page_cache *cache, uint64_t time_ns)
{
    lock_take(&cache->kernel->lock);
    bool was_sent = cache->sendings + cache->trimmings > 0 || cache->sent_ns >= time_ns;
    lock_release(&cache->kernel->lock);
    return was_sent;
}

void page_cache_await(struct page_cache *cache, bool with_size)
{
    struct kernel *kernel = cache->kernel;
    uint64_t deadline_ns = clock_now_ns() + LONGEST_AWAIT_NS;
    lock_take(&kernel->lock);
    while ((cache->is_stale || cache->sendings > 0 || (with_size && cache->size >= SIZE_OWED)) &&
           cache->holds == 0 &&
           lock_wait_until(&kernel->lock, &kernel->invalidation_sent, deadline_ns))
        continue;
    lock_release(&kernel->lock);
}

bool page_cache_pause(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    cache->holds++;
    bool is_sending = cache->sendings + cache->trimmings > 0;
    lock_release(&cache->kernel->lock);
    return is_sending;
}

void page_cache_resume(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    cache->holds--;
    start_job(cache);
    lock_release(&cache->kernel->lock);
}

void page_cache_send_size(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    cache->size = cache->node->open_count ? SIZE_OWED : SIZE_KNOWN;
    start_job(cache);
    lock_release(&cache->kernel->lock);
}

void page_cache_doubt(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    if (cache->node->open_count && cache->size != SIZE_OWED)
        cache->size = SIZE_IN_DOUBT;
    page_cache_mark_stale(cache);
    lock_release(&cache->kernel->lock);
}
