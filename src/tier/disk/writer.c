/*
 * The one thread that writes to the disk folder: full buffers, then the summaries that describe
 * them. Once a second it also writes what there is of the buffer being filled, so that a kill loses
 * little.
 *
 * Every function here is called with the lock, and lets go of it while the disk works.
 */
#include <sys/mman.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "tier/disk/state.h"

#define FLUSH_PERIOD_NS SECOND_NS
#define IDLE_BUFFER_NS (5 * SECOND_NS)
#define PAUSE_NS SECOND_NS
#define NO_GROWTH_NS (30 * SECOND_NS)

/* Done between two buffers, so that neither kind of work starves the other. */
enum {
    SUMMARIES_PER_TURN = 16,
    SWEEPS_PER_TURN = 64
};

static int write_unlocked(struct disk *disk, enum folder_file file, const void *data, size_t bytes,
                          uint64_t offset)
{
    if (disk->is_removed)
        return 0;
    pthread_mutex_unlock(&disk->lock);
    int error = folder_write(&disk->folder, file, data, bytes, offset);
    if (error)
        disk_report(disk, DISK_WRITE_FAILED, error);
    else if (file == FILE_PAGES)
        disk->tier.write_bytes += bytes;
    pthread_mutex_lock(&disk->lock);
    return error;
}

static void release_buffer(struct disk *disk, struct segment_buffer *buffer)
{
    if (buffer == disk->filling)
        disk->filling = NULL;
    else
        disk->full_count--;
    disk->granted_bytes = 0;
    catalog_end_claim(&disk->catalog, buffer->segment);
    buffer->segment = NO_SEGMENT;
    buffer->spare_since_ns = clock_now_ns();
    list_move_to_end(&disk->spare_buffers, &buffer->link);
    pthread_cond_broadcast(&disk->progress);
}

static void write_buffer(struct disk *disk, struct segment_buffer *buffer)
{
    uint32_t end_page = buffer->filled_pages;
    size_t start = buffer->written_pages * disk->tier.page_bytes;
    int error = write_unlocked(disk, FILE_PAGES, buffer->memory + start,
                               end_page * disk->tier.page_bytes - start,
                               buffer->segment * SEGMENT_BYTES + start);
    if (error) {
        disk->tier.drops += buffer->filled_pages;
        disk->paused_until_ns = clock_now_ns() + PAUSE_NS;
        disk->no_growth_until_ns = clock_now_ns() + NO_GROWTH_NS;
        catalog_clear_segment(&disk->catalog, buffer->segment);
    } else {
        buffer->written_pages = end_page;
        catalog_mark_dirty(&disk->catalog, buffer->segment);
    }
    if (error || end_page == disk->catalog.segment_pages)
        release_buffer(disk, buffer);
}

static void write_summaries(struct disk *disk)
{
    struct catalog *catalog = &disk->catalog;
    size_t bytes = summary_bytes(catalog->segment_pages);

    for (unsigned turn = 0; turn < SUMMARIES_PER_TURN && catalog->dirty.count > 0; turn++) {
        uint32_t segment = catalog_take_dirty(catalog);
        const struct segment_buffer *buffer = disk_buffer_of(disk, segment);
        struct summary summary;
        summary_make(&summary, catalog, segment,
                     buffer ? buffer->written_pages : catalog->segment_pages);
        if (write_unlocked(disk, FILE_INDEX, &summary, bytes, segment * bytes) < 0)
            disk->has_stale_index = true;
    }
}

static void sweep(struct disk *disk, uint32_t *position)
{
    for (unsigned turn = 0; turn < SWEEPS_PER_TURN && disk->catalog.hidden_pages > 0; turn++) {
        catalog_sweep(&disk->catalog, *position);
        *position = (*position + 1) % disk->catalog.segment_count;
        /* So that fetches do not wait for the whole sweep. */
        pthread_mutex_unlock(&disk->lock);
        pthread_mutex_lock(&disk->lock);
    }
}

static bool has_index_work(const struct disk *disk)
{
    return disk->catalog.dirty.count > 0 || disk->catalog.hidden_pages > 0;
}

static bool has_work(const struct disk *disk)
{
    return disk->full_count > 0 || has_index_work(disk);
}

static bool has_unwritten_pages(const struct disk *disk)
{
    return disk->filling && disk->filling->written_pages < disk->filling->filled_pages;
}

/* A lost page is only a miss, but a lost removal would serve stale bytes after a crash. */
static void sync_forgetting(struct disk *disk)
{
    if (!disk->has_forgotten || has_index_work(disk))
        return;
    disk->has_forgotten = false;
    bool is_stale = disk->has_stale_index;
    pthread_mutex_unlock(&disk->lock);
    /* The index may still list them. Without a label, the next start discards it. */
    if (is_stale || fdatasync(disk->folder.files[FILE_INDEX]) < 0)
        folder_limit(&disk->folder, FILE_LABEL, 0);
    pthread_mutex_lock(&disk->lock);
}

static void notice_removal(struct disk *disk)
{
    if (disk->is_removed)
        return;
    pthread_mutex_unlock(&disk->lock);
    bool is_removed = folder_is_removed(&disk->folder);
    pthread_mutex_lock(&disk->lock);
    if (!is_removed)
        return;
    disk->is_removed = true;
    pthread_mutex_unlock(&disk->lock);
    disk->tier.errors++;
    log_line("the files in the disk folder %s were removed; going on without a disk tier",
             disk->folder.path);
    /* Whoever removed them wants the space, which our descriptors would keep. */
    folder_limit(&disk->folder, FILE_INDEX, 0);
    folder_limit(&disk->folder, FILE_PAGES, 0);
    pthread_mutex_lock(&disk->lock);
}

static void free_idle_buffers(struct disk *disk)
{
    for (struct segment_buffer *buffer = disk->buffers; buffer < disk->buffers + DISK_BUFFERS;
         buffer++) {
        if (buffer->spare_since_ns && clock_now_ns() >= buffer->spare_since_ns + IDLE_BUFFER_NS) {
            madvise(buffer->memory, SEGMENT_BYTES, MADV_DONTNEED);
            buffer->spare_since_ns = 0;
        }
    }
}

static void flush(struct disk *disk)
{
    free_idle_buffers(disk);
    notice_removal(disk);
    if (has_unwritten_pages(disk))
        write_buffer(disk, disk->filling);
    write_summaries(disk);
    sync_forgetting(disk);
    if (!has_work(disk) && !has_unwritten_pages(disk) && !disk->has_forgotten) {
        disk->wants_flush = false;
        pthread_cond_broadcast(&disk->progress);
    }
}

void *disk_run_writer(void *argument)
{
    struct disk *disk = argument;
    uint64_t flush_ns = clock_now_ns() + FLUSH_PERIOD_NS;
    uint32_t sweep_position = 0;

    pthread_mutex_lock(&disk->lock);
    while (!disk->is_stopping) {
        if (clock_now_ns() >= flush_ns || (disk->wants_flush && !has_work(disk))) {
            flush(disk);
            flush_ns = clock_now_ns() + FLUSH_PERIOD_NS;
        } else if (has_work(disk)) {
            if (disk->full_count > 0)
                write_buffer(disk,
                             container_of(disk->full_buffers.next, struct segment_buffer, link));
            sweep(disk, &sweep_position);
            write_summaries(disk);
        } else {
            clock_wait_until(&disk->work_arrived, &disk->lock, flush_ns);
        }
    }
    pthread_mutex_unlock(&disk->lock);
    return NULL;
}
