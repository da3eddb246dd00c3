#include "open/watch.h"

enum {
    ALWAYS_WATCHED_FILES = 256, /* with no more open, watching them all is cheap */
    TICKS_PER_SECOND = SECOND_NS / HOUSEKEEPING_TICK_NS,
    TICKS_AFTER_CHANGE = 60 * TICKS_PER_SECOND,
    MOST_DOUBLINGS = 8
};

static bool is_watched(const struct contents *contents)
{
    return !list_is_empty(&contents->watch.link) && !contents->watch.is_idle;
}

void watch_begin(struct contents *contents)
{
    struct open_files *files = contents->files;
    struct file_watch *watch = &contents->watch;

    assert_held(&files->lock);
    if (is_watched(contents))
        return;
    files->open_count += list_is_empty(&watch->link);
    files->watched_count++;
    watch->is_idle = false;
    list_move_to_end(&files->watched_contents, &watch->link);
}

void watch_end(struct contents *contents)
{
    struct open_files *files = contents->files;
    struct file_watch *watch = &contents->watch;

    assert_held(&files->lock);
    files->open_count--;
    files->watched_count -= is_watched(contents);
    list_remove(&watch->link);
    watch->is_idle = false;
    watch->drop_count = 0;
    watch->quiet_ticks = 0;
}

/*
 * The kernel's hits do not show, so only a drop tells whether its copy is in use. The wait grows
 * with what a refill would cost: a second for each MiB, and twice that for each refill so far.
 */
static uint64_t patience_ticks(const struct file_watch *watch, uint64_t given_bytes)
{
    return min_u64((1 + given_bytes / MIB) * TICKS_PER_SECOND << watch->drop_count, INT16_MAX);
}

static void make_idle(struct contents *contents)
{
    struct open_files *files = contents->files;
    struct page_cache *kernel_copy = &contents->page_cache;

    contents->watch.is_idle = true; /* first: watch_note_given goes in the other order */
    if (kernel_copy->given_bytes > 0 || page_cache_is_stale(kernel_copy) ||
        kernel_copy->size != SIZE_KNOWN) {
        contents->watch.is_idle = false;
        return;
    }
    files->watched_count--;
    list_move_to_end(&files->idle_contents, &contents->watch.link);
}

void watch_review(struct contents *contents)
{
    struct file_watch *watch = &contents->watch;
    uint64_t given_bytes = contents->page_cache.given_bytes;

    assert_held(&contents->files->lock);
    if (watch->seen_given_bytes != (uint32_t)given_bytes && watch->quiet_ticks > 0)
        watch->quiet_ticks = 0;
    watch->seen_given_bytes = given_bytes;
    if (watch->quiet_ticks < INT16_MAX)
        watch->quiet_ticks++;
    if (contents->files->open_count <= ALWAYS_WATCHED_FILES || watch->quiet_ticks <= 0)
        return;
    if (given_bytes == 0) {
        make_idle(contents);
    } else if ((uint64_t)watch->quiet_ticks >= patience_ticks(watch, given_bytes)) {
        watch->quiet_ticks = 0;
        watch->drop_count += watch->drop_count < MOST_DOUBLINGS;
        page_cache_drop(&contents->page_cache);
    }
}

void watch_note_given(struct contents *contents, uint64_t bytes)
{
    contents->page_cache.given_bytes += bytes;
    if (!contents->watch.is_idle)
        return;
    lock_take(&contents->files->lock);
    if (contents->watch.is_idle)
        watch_begin(contents);
    lock_release(&contents->files->lock);
}

void watch_note_change(struct contents *contents)
{
    lock_take(&contents->files->lock);
    if (!list_is_empty(&contents->handles)) {
        watch_begin(contents);
        contents->watch.quiet_ticks = -TICKS_AFTER_CHANGE;
    }
    lock_release(&contents->files->lock);
}
