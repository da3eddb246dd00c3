/* Keeps a wholly cached file readable for those who have opened it without a descriptor. */
#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "pages/file.h"
#include "pages/residency.h"

bool file_retain_pages(struct file *file)
{
    lock_take(&file->lock);
    /* Set first, so that a page is either counted below or retained as it leaves. */
    bool was_retaining = atomic_exchange(&file->retains_pages, true);
    bool is_whole = file_holds_every_page(file);
    if (!is_whole && !was_retaining)
        residency_stop_retaining(file);
    lock_release(&file->lock);
    return is_whole;
}

void file_stop_retaining(struct file *file)
{
    lock_take(&file->lock);
    residency_stop_retaining(file);
    lock_release(&file->lock);
}

bool file_is_whole_in_cache(struct file *file)
{
    lock_take(&file->store->residency_lock);
    bool is_whole = file->retains_pages && list_is_empty(&file->retained_pages);
    lock_release(&file->store->residency_lock);
    return is_whole;
}

static void collect(struct list *from, struct page **pages, uint64_t count)
{
    list_for_each (link, from) {
        struct page *page = container_of(link, struct page, link);
        if (page->index < count && !pages[page->index])
            pages[page->index] = page_get(page);
    }
}

static void collect_staged(const struct fill *fill, struct page **pages, uint64_t count)
{
    for (unsigned slot = 0; fill->is_done && slot < fill->page_count; slot++) {
        struct page *page = fill->pages[slot];
        if (page && page->index < count && !pages[page->index])
            pages[page->index] = page_get(page);
    }
}

static int write_page(const struct page *page, size_t bytes, int fd)
{
    return page && write(fd, page_data(page), bytes) == (ssize_t)bytes ? 0 : -ESTALE;
}

int file_copy_out(struct file *file, int fd)
{
    struct store *store = file->store;
    uint64_t page_bytes = store->config.page_bytes;

    lock_take(&file->lock);
    uint64_t size = file->size;
    uint64_t count = pages_for(store, size);
    struct page **pages = file->retains_pages ? calloc(count + 1, sizeof(struct page *)) : NULL;
    int error = pages ? 0 : -ESTALE;
    lock_take(&store->residency_lock);
    collect(&file->set->trusted_pages, pages, pages ? count : 0);
    collect(&file->racy_pages, pages, pages ? count : 0);
    collect(&file->retained_pages, pages, pages ? count : 0);
    lock_release(&store->residency_lock);
    list_for_each (link, &file->fills)
        collect_staged(container_of(link, struct fill, link), pages, pages ? count : 0);
    lock_release(&file->lock);

    for (uint64_t index = 0; pages && index < count; index++) {
        size_t bytes = min_u64(page_bytes, size - index * page_bytes);
        if (!error) {
            error = write_page(pages[index], bytes, fd);
        }
        page_put(pages[index]);
    }
    free((void *)pages);
    return error;
}
