#include "pages/reread.h"

#include <stdlib.h>
#include <string.h>

#include "pages/residency.h"

#define REREAD_AFTER_NS (3600 * SECOND_NS)

enum {
    MOST_SKIPPED_PAGES = 16384 /* in one hold of the file's lock */
};

/* A page from a tier can be older than the clock, and its time then wraps round. */
static bool is_old(const struct page *page, uint64_t now_ns)
{
    return page && (int64_t)(now_ns - page->loaded_ns) >= (int64_t)REREAD_AFTER_NS;
}

static void enqueue(struct store *store, struct page_range range)
{
    struct reread_queue *queue = &store->rereads;

    if (queue->count == MAX_REREAD_RANGES || range.first_page >= range.end_page)
        return;
    lock_take(&queue->lock);
    struct page_range *other = queue->ranges, *end = queue->ranges + queue->count;
    while (other < end && (other->file_id != range.file_id || other->first_page > range.end_page ||
                           other->end_page < range.first_page))
        other++;
    if (other < end) {
        other->first_page = min_u64(other->first_page, range.first_page);
        other->end_page = max_u64(other->end_page, range.end_page);
    } else if (queue->count < MAX_REREAD_RANGES) {
        queue->ranges[queue->count++] = range;
    }
    lock_release(&queue->lock);
}

void reread_note_read(const struct read *read)
{
    if (!read->file->rests_on_mtime || read->is_warming)
        return;
    uint64_t now_ns = clock_now_ns();
    unsigned i = 0;
    while (i < read->page_count && !is_old(read->pages[i], now_ns))
        i++;
    enqueue(read->file->store, (struct page_range){read->file->id, read->first_page + i,
                                                   read->first_page + read->page_count});
}

/* Pages are listed in the order in which they were loaded or compared. */
void reread_note_file(struct file *file)
{
    struct store *store = file->store;
    const struct list *pages = &file->set->trusted_pages;

    if (!file->rests_on_mtime)
        return;
    lock_take(&store->residency_lock);
    bool has_old_page = !list_is_empty(pages) &&
                        is_old(container_of(pages->next, struct page, link), clock_now_ns());
    lock_release(&store->residency_lock);
    if (has_old_page)
        enqueue(store, (struct page_range){file->id, 0, pages_for(store, file_size(file))});
}

bool reread_is_wanted(const struct store *store)
{
    return store->rereads.count > 0;
}

bool reread_take(struct store *store, struct page_range *range)
{
    struct reread_queue *queue = &store->rereads;

    lock_take(&queue->lock);
    bool has_one = queue->count > 0;
    if (has_one) {
        *range = queue->ranges[0];
        memmove(queue->ranges, queue->ranges + 1, --queue->count * sizeof(*range));
    }
    lock_release(&queue->lock);
    return has_one;
}

static bool has_old_page(const struct file *file, uint64_t index, uint64_t now_ns)
{
    struct page *page = residency_get(file, index);
    bool is_due = is_old(page, now_ns);
    page_put(page);
    return is_due;
}

bool reread_narrow(struct file *file, struct page_range *range)
{
    uint64_t now_ns = clock_now_ns(), first = range->first_page;
    uint64_t limit = min_u64(range->end_page, first + MOST_SKIPPED_PAGES);

    lock_take(&file->lock);
    while (first < limit && !has_old_page(file, first, now_ns))
        first++;
    uint64_t end = first;
    limit = min_u64(limit, first + pages_for(file->store, MAX_REQUEST_BYTES));
    while (end < limit && has_old_page(file, end, now_ns))
        end++;
    lock_release(&file->lock);
    enqueue(file->store, (struct page_range){file->id, end, range->end_page});
    *range = (struct page_range){file->id, first, end};
    return first < end;
}

/* Returns false if it differs. */
static bool renew_if_same(struct file *file, uint64_t index, const char *bytes, uint64_t asked_ns)
{
    struct store *store = file->store;
    struct page *page = residency_get(file, index);
    bool is_same = !page || memcmp(page_data(page), bytes, store->config.page_bytes) == 0;

    if (page && is_same)
        residency_renew(store, page, asked_ns);
    page_put(page);
    return is_same;
}

bool reread_compare(struct file *file, struct descriptor *source, unsigned generation,
                    struct page_range range)
{
    struct store *store = file->store;
    uint64_t offset = range.first_page << store->page_shift, asked_ns = clock_now_ns();
    size_t room = (range.end_page - range.first_page) << store->page_shift;
    uint64_t size = file_size(file);
    char *bytes = calloc(1, room);

    size = min_u64(room, size - min_u64(size, offset));
    int length = bytes ? descriptor_read(source, bytes, size, offset) : -1;
    count(store->counters, COUNT_REREAD_BYTES, length > 0 ? length : 0);
    lock_take(&file->lock);
    bool is_comparable = length >= 0 && (uint64_t)length == size &&
                         generation == file->generation && file->own.change_count == 0 &&
                         file->own.changed_ns < asked_ns;
    bool is_same = true;
    for (uint64_t i = 0; is_comparable && is_same && i < range.end_page - range.first_page; i++)
        is_same =
            renew_if_same(file, range.first_page + i, bytes + (i << store->page_shift), asked_ns);
    lock_release(&file->lock);
    free(bytes);
    return !is_same;
}
