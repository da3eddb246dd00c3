#include "pages/snapshot.h"

#include <stdlib.h>
#include <string.h>

#include "pages/fill.h"
#include "pages/residency.h"

/* Their pages may have left the cache, so all snapshots together keep to this and the share. */
#define SNAPSHOTS_BASE_BYTES (8 * MIB)
enum {
    SNAPSHOTS_SHARE = 256 /* of the capacity */
};

struct snapshot {
    struct store *store;
    uint64_t size;
    atomic_uint references;
    unsigned page_count;
    struct page *pages[];
};

static struct snapshot *allocate(struct store *store, uint64_t size)
{
    struct snapshot *snapshot =
        malloc(sizeof(*snapshot) + pages_for(store, size) * sizeof(struct page *));
    if (snapshot)
        *snapshot = (struct snapshot){store, size, .references = 1};
    return snapshot;
}

static void destroy(struct snapshot *snapshot)
{
    for (unsigned i = 0; i < snapshot->page_count; i++)
        page_put(snapshot->pages[i]);
    snapshot->store->snapshot_pages -= snapshot->page_count;
    free(snapshot);
}

static struct snapshot *keep_if_whole(struct snapshot *snapshot)
{
    snapshot->store->snapshot_pages += snapshot->page_count;
    if (snapshot->page_count == pages_for(snapshot->store, snapshot->size))
        return snapshot;
    destroy(snapshot);
    return NULL;
}

static bool has_room(const struct store *store, uint64_t size)
{
    return size <= MAX_SNAPSHOT_BYTES && store->snapshot_pages + pages_for(store, size) <=
                                             pages_for(store, SNAPSHOTS_BASE_BYTES) +
                                                 store->budget.capacity_pages / SNAPSHOTS_SHARE;
}

static struct page *find_loaded(struct file *file, uint64_t index)
{
    struct page *page = residency_find(file, index, CREMA_FIND_QUIET);
    const struct fill *fill = page ? NULL : fill_find(file, index);
    return fill && fill->is_done ? fill->pages[index - fill->first_page] : page;
}

struct snapshot *snapshot_take(struct file *file)
{
    struct store *store = file->store;

    lock_take(&file->lock);
    struct snapshot *snapshot = file->own.change_count == 0 && has_room(store, file->size)
                                    ? allocate(store, file->size)
                                    : NULL;
    if (snapshot && crema_enter(store->cache) == 0) {
        for (struct page *page; snapshot->page_count < pages_for(store, file->size) &&
                                (page = find_loaded(file, snapshot->page_count));)
            snapshot->pages[snapshot->page_count++] = page_get(page);
        crema_leave(store->cache);
    }
    lock_release(&file->lock);
    return snapshot ? keep_if_whole(snapshot) : NULL;
}

struct snapshot *snapshot_restore(struct store *store, uint64_t size, struct page *const *pages)
{
    struct snapshot *snapshot = allocate(store, size);
    if (!snapshot)
        return NULL;
    snapshot->page_count = pages_for(store, size);
    memcpy((void *)snapshot->pages, (const void *)pages,
           snapshot->page_count * sizeof(struct page *));
    return keep_if_whole(snapshot);
}

struct snapshot *snapshot_get(struct snapshot *snapshot)
{
    if (snapshot)
        snapshot->references++;
    return snapshot;
}

void snapshot_put(struct snapshot *snapshot)
{
    if (snapshot && --snapshot->references == 0)
        destroy(snapshot);
}

uint64_t snapshot_size(const struct snapshot *snapshot)
{
    return snapshot->size;
}

struct iovec snapshot_at(const struct snapshot *snapshot, uint64_t offset)
{
    uint64_t page_bytes = snapshot->store->config.page_bytes, skip_bytes = offset % page_bytes;
    return (struct iovec){page_data(snapshot->pages[offset / page_bytes]) + skip_bytes,
                          min_u64(page_bytes - skip_bytes, snapshot->size - offset)};
}

size_t snapshot_read(const struct snapshot *snapshot, char *buffer, size_t size, uint64_t offset)
{
    size_t done = 0;
    while (done < size && offset + done < snapshot->size) {
        struct iovec part = snapshot_at(snapshot, offset + done);
        size_t bytes = min_u64(part.iov_len, size - done);
        memcpy(buffer + done, part.iov_base, bytes);
        done += bytes;
    }
    return done;
}
