#include "open/closing.h"

#include "open/early_opens.h"

/* Shorter, since the reads may be those of a program that still has the file open. */
#define LONGEST_KERNEL_READAHEAD_NS (2 * SECOND_NS)

static bool has_cached_read(struct contents *contents)
{
    bool has_one = false;
    lock_take(&contents->files->lock);
    list_for_each (link, &contents->handles) {
        const struct handle *handle = container_of(link, struct handle, link);
        has_one |= handle->is_cached && handle->was_flushed && handle->references > 1;
    }
    lock_release(&contents->files->lock);
    return has_one;
}

/* The kernel holds a release back until its own read-ahead on the handle has ended. */
static void await_release(struct contents *contents)
{
    struct kernel *kernel = contents->files->kernel;
    uint64_t deadline_ns = clock_now_ns() + LONGEST_KERNEL_READAHEAD_NS;

    kernel_await_requests(kernel);
    while (has_cached_read(contents) && clock_now_ns() < deadline_ns)
        clock_sleep(MILLISECOND_NS);
    if (contents_count_handles(contents).cached > 0)
        kernel_await_queue(kernel, contents->node->id);
}

bool contents_await_close(struct contents *contents)
{
    uint64_t now_ns = clock_now_ns(), closing_ns = contents->closing_ns;
    bool is_closing =
        contents->own_opens > 0 || (closing_ns && now_ns <= closing_ns + LONGEST_CLOSE_NS);

    if (!is_closing)
        return false;
    if (contents->node->open_count > 0)
        await_release(contents);
    while (contents->own_opens > 0 && clock_now_ns() < now_ns + LONGEST_CLOSE_NS)
        clock_sleep(MILLISECOND_NS);
    tree_lock(contents->files->tree);
    early_open_close(contents);
    tree_unlock(contents->files->tree);
    closer_await(contents->files->closer, contents->node->id, 0);
    return true;
}
