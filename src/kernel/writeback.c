#include "kernel/writeback.h"

#include <string.h>
#include <unistd.h>

static struct tracked_write *write_at(struct list *link)
{
    return container_of(link, struct tracked_write, link);
}

static uint64_t end_of(const struct tracked_write *write)
{
    return write->offset + write->size;
}

static bool conflict(const struct tracked_write *a, const struct tracked_write *b)
{
    return a->is_writeback != b->is_writeback && a->offset < end_of(b) && b->offset < end_of(a);
}

static size_t slot_of(const struct tracked_write *write, uint64_t offset)
{
    return offset / getpagesize() - write->offset / getpagesize();
}

static uint64_t next_page_start(uint64_t offset)
{
    return (offset / getpagesize() + 1) * getpagesize();
}

void writeback_track(struct page_cache *cache, struct tracked_write *write, bool is_in_kernel)
{
    memset(write->kernel_has_it, is_in_kernel, sizeof(write->kernel_has_it));
    lock_take(&cache->kernel->lock);
    list_append(&cache->writes, &write->link);
    cache->write_count++;
    lock_release(&cache->kernel->lock);
}

/* Only those that have a thread count, or a full pool could wait for its own queue. */
static bool is_blocked(struct page_cache *cache, const struct tracked_write *write)
{
    for (struct list *link = cache->writes.next; link != &write->link; link = link->next)
        if (write_at(link)->stage != WRITE_QUEUED && write_at(link)->stage != WRITE_STORED &&
            conflict(write_at(link), write))
            return true;
    return false;
}

static void patch(struct tracked_write *writeback, const struct tracked_write *write)
{
    uint64_t end = min_u64(end_of(write), end_of(writeback));
    for (uint64_t at = max_u64(write->offset, writeback->offset); at < end;
         at = next_page_start(at)) {
        char *target = writeback->data + (at - writeback->offset);
        size_t size = min_u64(end, next_page_start(at)) - at;
        if (!write->data)
            memset(target, 0, size);
        else if (!write->kernel_has_it[slot_of(write, at)])
            memcpy(target, write->data + (at - write->offset), size);
    }
}

void writeback_take_turn(struct page_cache *cache, struct tracked_write *write)
{
    struct kernel *kernel = cache->kernel;

    lock_take(&kernel->lock);
    write->stage = WRITE_STARTED;
    list_move_to_end(&cache->writes, &write->link);
    while (is_blocked(cache, write))
        lock_wait(&kernel->lock, &kernel->write_advanced);
    if (write->is_writeback) {
        list_for_each (link, &cache->writes)
            if (write_at(link)->stage == WRITE_STORED && conflict(write_at(link), write))
                patch(write, write_at(link));
        write->stage = WRITE_PATCHED;
        pthread_cond_broadcast(&kernel->write_advanced);
    }
    lock_release(&kernel->lock);
}

void writeback_note_stored(struct page_cache *cache, struct tracked_write *write, uint64_t offset,
                           size_t size)
{
    lock_take(&cache->kernel->lock);
    if (offset != write->offset)
        memset(write->kernel_has_it, false, sizeof(write->kernel_has_it));
    write->offset = offset;
    write->size = size;
    write->stage = WRITE_STORED;
    cache->kernel->written_back_bytes += write->is_writeback ? size : 0;
    pthread_cond_broadcast(&cache->kernel->write_advanced);
    lock_release(&cache->kernel->lock);
}

/* A read that overlaps the write may or may not have its bytes, so they are compared. */
static void compare(struct tracked_write *write, uint64_t offset, struct iovec part)
{
    uint64_t end = min_u64(end_of(write), offset + part.iov_len);
    for (uint64_t at = max_u64(write->offset, offset); at < end; at = next_page_start(at))
        write->kernel_has_it[slot_of(write, at)] =
            memcmp((char *)part.iov_base + (at - offset), write->data + (at - write->offset),
                   min_u64(end, next_page_start(at)) - at) == 0;
}

void writeback_note_read(struct page_cache *cache, uint64_t offset, const struct iovec *parts,
                         int part_count)
{
    if (cache->write_count == 0)
        return;
    lock_take(&cache->kernel->lock);
    for (int i = 0; i < part_count; offset += parts[i++].iov_len)
        list_for_each (link, &cache->writes)
            if (!write_at(link)->is_writeback && write_at(link)->data)
                compare(write_at(link), offset, parts[i]);
    lock_release(&cache->kernel->lock);
}

bool writeback_may_undo(struct page_cache *cache, const struct tracked_write *write)
{
    lock_take(&cache->kernel->lock);
    bool may_undo = memchr(write->kernel_has_it, false, sizeof(write->kernel_has_it));
    lock_release(&cache->kernel->lock);
    return may_undo;
}

static bool is_needed_for_patch(struct page_cache *cache, const struct tracked_write *write)
{
    list_for_each (link, &cache->writes)
        if (write_at(link)->stage < WRITE_PATCHED && conflict(write_at(link), write))
            return true;
    return false;
}

/* Before Linux 6.16 a writeback goes from a copy of the page, so a drop does not wait for it. */
void writeback_await_earlier(struct page_cache *cache, const struct tracked_write *write)
{
    struct kernel *kernel = cache->kernel;

    if (!cache->may_be_dirty)
        return;
    kernel_await_queue(kernel, cache->node->id);
    lock_take(&kernel->lock);
    while (is_needed_for_patch(cache, write))
        lock_wait(&kernel->lock, &kernel->write_advanced);
    lock_release(&kernel->lock);
}

void writeback_untrack(struct page_cache *cache, struct tracked_write *write)
{
    lock_take(&cache->kernel->lock);
    list_remove(&write->link);
    cache->write_count--;
    pthread_cond_broadcast(&cache->kernel->write_advanced);
    lock_release(&cache->kernel->lock);
}

bool writeback_is_under_way(struct page_cache *cache)
{
    bool is_under_way = false;
    lock_take(&cache->kernel->lock);
    list_for_each (link, &cache->writes)
        is_under_way |= write_at(link)->is_writeback;
    lock_release(&cache->kernel->lock);
    return is_under_way;
}
