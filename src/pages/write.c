/* Writes, which go through the cache's writer hook. */
#include "pages/write.h"

#include <errno.h>
#include <string.h>

#include "pages/budget.h"
#include "pages/change.h"
#include "pages/file.h"
#include "pages/pinning.h"
#include "pages/readahead.h"
#include "pages/residency.h"
#include "pages/version.h"

/* The pages that a write touches, as they will be if it succeeds. */
struct write_batch {
    uint64_t first_page;
    unsigned page_count;
    bool is_cached;
    struct page *pages[MAX_REQUEST_PAGES]; /* NULL where none is kept */
    struct page_key keys[MAX_REQUEST_PAGES];
    struct crema_change changes[MAX_REQUEST_PAGES];
};

static void write_all(struct counters *counters, struct write *request)
{
    while (request->written_bytes < request->size && !request->error) {
        const char *data = request->data + request->written_bytes;
        size_t size = request->size - request->written_bytes;
        uint64_t offset = request->offset + request->written_bytes;
        uint64_t started_ns = clock_now_ns();
        int result = descriptor_write(request->descriptor, data, size, &offset, request->appends);
        request->offset = offset - request->written_bytes;
        count(counters, COUNT_BACKING_WRITES, 1);
        histogram_add(&counters->write_ns, clock_now_ns() - started_ns);
        if (result > 0)
            request->written_bytes += result;
        else
            request->error = result ? result : -EIO;
    }
    count(counters, COUNT_BACKING_WRITE_BYTES, request->written_bytes);
    count(counters, COUNT_BACKING_WRITE_ERRORS, request->error != 0);
}

ssize_t write_to_backing(void *context, const struct crema_change *changes, size_t count,
                         void *argument)
{
    (void)changes;
    struct store *store = context;
    struct write *request = argument;
    uint64_t planned_offset = request->offset;

    write_all(store->counters, request);
    if (request->written_bytes == 0)
        return request->error;
    if (request->offset != planned_offset)
        return 0;
    if (!request->error)
        return (ssize_t)count;
    uint64_t end = request->offset + request->written_bytes;
    return (ssize_t)((end >> store->page_shift) - (request->offset >> store->page_shift));
}

static bool copy_cached_page(struct file *file, struct page *page)
{
    lock_take(&file->lock);
    struct page *old = residency_get(file, page->index);
    lock_release(&file->lock);
    if (old)
        memcpy(page_data(page), page_data(old), file->store->config.page_bytes);
    page_put(old);
    return old != NULL;
}

/* Gives a page the bytes that the write leaves alone. A write never reads the backing for them. */
static void complete_edge(struct file *file, const struct write *request, uint64_t old_size,
                          struct page **page)
{
    uint64_t page_bytes = file->store->config.page_bytes;
    uint64_t page_start = (*page)->index * page_bytes;
    uint64_t start = max_u64(request->offset, page_start);
    uint64_t end = min_u64(request->offset + request->size, page_start + page_bytes);
    bool keeps_old_bytes = (start > page_start && page_start < old_size) ||
                           (end < page_start + page_bytes && end < old_size);

    if (!keeps_old_bytes && end - start < page_bytes) {
        memset(page_data(*page), 0, page_bytes);
    } else if (keeps_old_bytes && !copy_cached_page(file, *page)) {
        page_put(*page);
        *page = NULL;
    }
}

/* A loop of its own, since a lock or an atomic between two copies would wait for the first. */
static void copy_data(const struct store *store, const struct write *request,
                      struct write_batch *batch)
{
    uint64_t page_bytes = store->config.page_bytes;
    size_t skip_bytes = request->offset % page_bytes;

    for (size_t done = 0, i = 0; i < batch->page_count; i++, skip_bytes = 0) {
        size_t bytes = min_u64(request->size - done, page_bytes - skip_bytes);
        if (batch->pages[i])
            memcpy(page_data(batch->pages[i]) + skip_bytes, request->data + done, bytes);
        done += bytes;
    }
}

static void prepare(struct file *file, const struct write *request, uint64_t old_size,
                    struct write_batch *batch)
{
    struct store *store = file->store;
    uint64_t first_page = batch->first_page = request->offset >> store->page_shift;
    unsigned count = batch->page_count =
        pages_for(store, request->offset + request->size) - first_page;
    unsigned made = 0;

    if (batch->is_cached)
        made =
            pages_create(&store->arena, file->set, first_page, clock_now_ns(), batch->pages, count);
    for (unsigned i = 0; i < count; i++) {
        if (i >= made)
            batch->pages[i] = NULL;
        else if (i == 0 || i == count - 1)
            complete_edge(file, request, old_size, &batch->pages[i]);
        batch->keys[i] = page_key(file->set, file->id, first_page + i);
        /* One reference for the cache, and one to list the page with afterwards. */
        batch->changes[i] = (struct crema_change){.key = &batch->keys[i],
                                                  .key_size = sizeof(batch->keys[i]),
                                                  .value = page_get(batch->pages[i])};
    }
    copy_data(store, request, batch);
}

static void account(struct file *file, const struct write_batch *batch, unsigned taken_count)
{
    uint64_t now_ns = clock_now_ns();
    file_note_load(file, now_ns);
    budget_note_use(file, batch->page_count);
    residency_enlist_written(file, batch->pages, taken_count, now_ns);
    for (unsigned i = 0; i < batch->page_count; i++) {
        struct page *page = batch->pages[i];
        residency_unpin(file, batch->first_page + i);
        if (page && i < taken_count)
            pinning_adopt(file, page);
        else
            page_put(page);
        page_put(page);
    }
}

void file_write(struct file *file, struct write *request)
{
    struct store *store = file->store;
    struct file_change change;
    struct write_batch batch;

    readahead_make_room(store);
    budget_make_room(store, store->config.write_around ? 0 : pages_for(store, request->size));
    lock_take(&file->lock);
    if (request->appends) {
        change_take_pages(file, &change, 0, LAST_PAGE);
        request->offset = file->size;
    } else {
        change_take_pages(file, &change, request->offset >> store->page_shift,
                          pages_for(store, request->offset + request->size));
    }
    uint64_t planned_offset = request->offset;
    uint64_t old_size = file->size;
    batch.is_cached = !store->config.write_around && !file->settings.is_uncached &&
                      !file->own.has_skipped_check && reader_is_current(request->reader, file);
    lock_release(&file->lock);

    prepare(file, request, old_size, &batch);
    ssize_t taken_count = crema_write(store->cache, batch.changes, batch.page_count, request);
    if (taken_count < 0)
        request->error = (int)taken_count;

    lock_take(&file->lock);
    account(file, &batch, taken_count < 0 ? 0 : taken_count);
    /* A write that failed may still have changed some of its range. */
    if (request->error || change.superseded)
        file_drop_range(file, batch.first_page, batch.first_page + batch.page_count);
    if (request->offset != planned_offset) /* somebody else has changed the file */
        file_drop_range(file, 0, LAST_PAGE);
    else if (request->written_bytes)
        file->size = max_u64(file->size, request->offset + request->written_bytes);
    if (request->error || request->offset != planned_offset)
        file_note_failed_change(file);
    change_release_pages(file, &change);
    lock_release(&file->lock);
}
