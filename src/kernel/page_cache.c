#include "kernel/page_cache.h"

#include "kernel/alias.h"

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
    cache->dropped_ns = clock_now_ns();
}

static void send_range(struct page_cache *cache, uint64_t start, uint64_t end)
{
    if (!cache->has_pages)
        return;
    cache->stale_drops++;
    invalidate(cache, start, end);
    cache->stale_drops--;
    pthread_cond_broadcast(&cache->kernel->invalidation_sent);
}

void page_cache_trim(struct page_cache *cache, uint64_t start, uint64_t end)
{
    cache->sample_drops++;
    invalidate(cache, start, end);
    cache->sample_drops--;
}

static void send_size(struct page_cache *cache)
{
    struct kernel *kernel = cache->kernel;

    cache->size = SIZE_BEING_SENT;
    lock_release(&kernel->lock);
    bool wants_retry = cache->node->open_count > 0 && alias_send_size(kernel, cache->node->id);
    lock_take(&kernel->lock);
    if (cache->size == SIZE_BEING_SENT)
        cache->size = wants_retry ? SIZE_IN_DOUBT : SIZE_KNOWN;
    pthread_cond_broadcast(&kernel->invalidation_sent);
}

void page_cache_hide_growth(struct page_cache *cache, uint64_t size)
{
    struct node *node = cache->node;

    cache->safe_size = min_u64(cache->safe_size, size);
    node_limit_size(node, size);
    node->hides_growth = true;
}

/* The kernel has no page from before the file had this size. Needs the tree's lock too. */
static void reveal_size(struct page_cache *cache, uint64_t size)
{
    struct node *node = cache->node;

    if (!node->hides_growth || cache->short_replies > 0)
        return;
    if (!node->is_extending)
        node->shown_size = max_u64(node->shown_size, size);
    node->hides_growth = cache->is_stale || cache->is_being_emptied || cache->checks > 0;
    pthread_cond_broadcast(&cache->kernel->invalidation_sent);
}

static void empty(struct page_cache *cache)
{
    struct kernel *kernel = cache->kernel;

    cache->safe_size = file_size(cache->file);
    cache->is_stale = false;
    cache->is_being_emptied = true;
    send_range(cache, 0, FILE_END);
    lock_release(&kernel->lock);
    tree_lock(kernel->tree);
    lock_take(&kernel->lock);
    cache->is_being_emptied = false;
    reveal_size(cache, cache->safe_size);
    pthread_cond_broadcast(&kernel->invalidation_sent);
    lock_release(&kernel->lock);
    tree_unlock(kernel->tree);
    lock_take(&kernel->lock);
}

static bool has_work(const struct page_cache *cache)
{
    assert_held(&cache->kernel->lock);
    return (cache->is_stale || cache->size == SIZE_TO_SEND) && cache->checks == 0;
}

static void run_job(struct job *job)
{
    struct page_cache *cache = container_of(job, struct page_cache, job);
    struct kernel *kernel = cache->kernel;

    lock_take(&kernel->lock);
    while (has_work(cache))
        if (cache->is_stale)
            empty(cache);
        else
            send_size(cache);
    cache->has_job = false;
    lock_release(&kernel->lock);
    node_put(kernel->tree, cache->node);
}

/* One job a file, so that a file whose reads hang ties up one thread. */
static void start_job(struct page_cache *cache)
{
    if (!has_work(cache) || cache->has_job || !cache->kernel->pools->jobs)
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
    bool is_stale = cache->is_stale || cache->stale_drops > 0;
    lock_release(&cache->kernel->lock);
    return is_stale;
}

bool page_cache_was_dropped_since(struct page_cache *cache, uint64_t time_ns)
{
    lock_take(&cache->kernel->lock);
    bool was_sent = cache->stale_drops + cache->sample_drops > 0 || cache->dropped_ns >= time_ns;
    lock_release(&cache->kernel->lock);
    return was_sent;
}

void page_cache_begin_check(struct page_cache *cache, uint64_t old_size, uint64_t new_size)
{
    assert_held(&cache->kernel->tree->lock);
    lock_take(&cache->kernel->lock);
    if (new_size > old_size)
        page_cache_hide_growth(cache, old_size);
    cache->checks++;
    lock_release(&cache->kernel->lock);
}

void page_cache_end_check(struct page_cache *cache, bool has_dropped, bool has_new_size)
{
    assert_held(&cache->kernel->tree->lock);
    lock_take(&cache->kernel->lock);
    cache->is_stale |= has_dropped && cache->has_pages;
    /* After an invalidation the kernel ignores the size in replies that it was waiting for. */
    if (has_new_size)
        cache->size = cache->node->open_count ? SIZE_TO_SEND : SIZE_KNOWN;
    cache->checks--;
    reveal_size(cache, 0);
    start_job(cache);
    lock_release(&cache->kernel->lock);
}

void page_cache_await(struct page_cache *cache, bool with_size)
{
    struct kernel *kernel = cache->kernel;
    uint64_t deadline_ns = clock_now_ns() + LONGEST_AWAIT_NS;

    tree_lock(kernel->tree);
    bool hides_growth = cache->node->hides_growth;
    tree_unlock(kernel->tree);
    lock_take(&kernel->lock);
    while (((hides_growth && cache->short_replies == 0 &&
             (cache->is_stale || cache->is_being_emptied || cache->checks > 0)) ||
            (with_size && cache->size >= SIZE_TO_SEND)) &&
           lock_wait_until(&kernel->lock, &kernel->invalidation_sent, deadline_ns))
        continue;
    lock_release(&kernel->lock);
}

void page_cache_doubt(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    if (cache->node->open_count && cache->size != SIZE_TO_SEND)
        cache->size = SIZE_IN_DOUBT;
    page_cache_mark_stale(cache);
    lock_release(&cache->kernel->lock);
}
