/* The disk tier's start and end, and the calls that need only its catalog. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "tier/disk/state.h"

#define BUFFER_MEMORY_BYTES (DISK_BUFFERS * SEGMENT_BYTES)

/* A longer file is only hidden, to keep the lock short. The writer frees its slots later. */
enum {
    MAX_PAGES_FORGOTTEN_AT_ONCE = 1024
};

void disk_report(struct disk *disk, enum disk_error kind, int error)
{
    disk->tier.errors++;
    if (atomic_exchange(&disk->has_logged[kind], true))
        return;
    if (kind == DISK_DAMAGED)
        log_line("the disk folder %s has damaged parts, which count as misses", disk->folder.path);
    else
        log_line("cannot %s the disk folder %s: %s; the pages concerned count as misses",
                 kind == DISK_READ_FAILED ? "read from" : "write to", disk->folder.path,
                 strerror(-error));
}

struct segment_buffer *disk_buffer_of(struct disk *disk, uint32_t segment)
{
    for (unsigned i = 0; i < DISK_BUFFERS; i++)
        if (disk->buffers[i].segment == segment)
            return &disk->buffers[i];
    return NULL;
}

static void remove_file(struct catalog *catalog, uint32_t file, uint64_t page_count)
{
    if (page_count > MAX_PAGES_FORGOTTEN_AT_ONCE) {
        catalog_hide_file(catalog, file);
        return;
    }
    for (uint64_t page = 0; page < page_count; page++) {
        struct disk_slot *slot = catalog_find(catalog, file, page);
        if (slot)
            catalog_remove(catalog, slot);
    }
}

static void forget(struct tier *tier, const struct tier_name *name)
{
    struct disk *disk = disk_of(tier);
    pthread_mutex_lock(&disk->lock);
    uint32_t file = catalog_find_file(&disk->catalog, format_file_hash(name));
    if (file)
        remove_file(&disk->catalog, file, units_in_file(name, tier->page_bytes));
    if (file || disk->has_stale_index) {
        disk->has_forgotten = true;
        pthread_cond_signal(&disk->work_arrived);
    }
    pthread_mutex_unlock(&disk->lock);
}

uint64_t disk_count_pages(struct tier *tier, const struct tier_name *name)
{
    struct disk *disk = disk_of(tier);
    pthread_mutex_lock(&disk->lock);
    uint32_t file = catalog_find_file(&disk->catalog, format_file_hash(name));
    uint64_t page_count = disk->is_removed ? 0 : disk->catalog.file_pages[file];
    pthread_mutex_unlock(&disk->lock);
    return page_count;
}

void disk_announce_stop(struct tier *tier)
{
    folder_announce_stop(&disk_of(tier)->folder);
}

/* What the other daemon may have written meanwhile fails our checksums, and so is a miss. */
void disk_lend(struct tier *tier, bool is_lent)
{
    struct disk *disk = disk_of(tier);
    if (is_lent) {
        folder_unlock(&disk->folder);
    } else if (folder_lock(&disk->folder) < 0) {
        pthread_mutex_lock(&disk->lock);
        disk->is_removed = true;
        pthread_mutex_unlock(&disk->lock);
    }
}

static bool drain(struct tier *tier, uint64_t deadline_ns)
{
    struct disk *disk = disk_of(tier);
    bool has_read = engine_drain(disk->engine, deadline_ns);
    pthread_mutex_lock(&disk->lock);
    disk->wants_flush = true;
    pthread_cond_signal(&disk->work_arrived);
    while (disk->wants_flush && clock_wait_until(&disk->progress, &disk->lock, deadline_ns))
        continue;
    bool has_written = !disk->wants_flush;
    pthread_mutex_unlock(&disk->lock);
    return has_read && has_written;
}

static void get_stats(struct tier *tier, struct tier_stats *stats)
{
    struct disk *disk = disk_of(tier);
    pthread_mutex_lock(&disk->lock);
    stats->evictions = disk->policy.evictions;
    stats->resident_bytes = disk->is_removed ? 0 : disk->catalog.stored_pages * tier->page_bytes;
    stats->is_set_aside = disk->overdue_reads > 0;
    stats->capacity_bytes = disk->capacity_bytes;
    stats->index_bytes = disk->catalog.footprint_bytes + disk->policy.footprint_bytes;
    pthread_mutex_unlock(&disk->lock);
}

static void destroy(struct tier *tier)
{
    struct disk *disk = disk_of(tier);
    engine_destroy(disk->engine);
    workers_destroy(disk->closer.workers);
    if (disk->has_writer) {
        pthread_mutex_lock(&disk->lock);
        disk->is_stopping = true;
        pthread_cond_signal(&disk->work_arrived);
        pthread_mutex_unlock(&disk->lock);
        pthread_join(disk->writer, NULL);
    }
    if (disk->buffer_memory)
        munmap(disk->buffer_memory, BUFFER_MEMORY_BYTES);
    disk_policy_free(&disk->policy);
    catalog_free(&disk->catalog);
    folder_close(&disk->folder);
    free(disk);
}

static const struct tier_operations operations = {
    .fetch = disk_fetch,
    .forget = forget,
    .await_room = disk_await_room,
    .drain = drain,
    .get_stats = get_stats,
    .destroy = destroy,
};

static int allocate(struct disk *disk)
{
    uint32_t segment_pages = SEGMENT_BYTES / disk->tier.page_bytes;
    uint32_t segment_count = format_segment_count(disk->capacity_bytes, segment_pages);
    char *memory =
        mmap(NULL, BUFFER_MEMORY_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    disk->buffer_memory = memory == MAP_FAILED ? NULL : memory;
    if (!disk->buffer_memory || catalog_init(&disk->catalog, segment_count, segment_pages) < 0 ||
        disk_policy_init(&disk->policy, &disk->catalog) < 0) {
        log_error("no memory for the disk tier's index, which takes up to 1%% of disk_size");
        return -ENOMEM;
    }
    list_init(&disk->spare_buffers);
    list_init(&disk->full_buffers);
    for (unsigned i = 0; i < DISK_BUFFERS; i++) {
        disk->buffers[i].memory = memory + i * SEGMENT_BYTES;
        disk->buffers[i].segment = NO_SEGMENT;
        list_append(&disk->spare_buffers, &disk->buffers[i].link);
    }
    return 0;
}

/* The folder may have been filled under a larger disk_size. */
static int cut_to_size(struct disk *disk)
{
    uint64_t segment_count = disk->catalog.segment_count;
    int error = folder_limit(&disk->folder, FILE_INDEX,
                             segment_count * summary_bytes(disk->catalog.segment_pages));
    if (!error)
        error = folder_limit(&disk->folder, FILE_PAGES, segment_count * SEGMENT_BYTES);
    if (error)
        log_error("cannot cut the disk folder %s to size: %s", disk->folder.path, strerror(-error));
    return error;
}

static void load(struct disk *disk)
{
    struct catalog *catalog = &disk->catalog;
    int fd = disk->folder.files[FILE_INDEX];
    size_t bytes = summary_bytes(catalog->segment_pages);
    struct summary summary;

    if (disk->folder.was_damaged)
        disk_report(disk, DISK_DAMAGED, 0);
    for (uint32_t segment = 0; segment < catalog->segment_count; segment++) {
        int result = or_errno(pread(fd, &summary, bytes, (off_t)(segment * bytes)));
        if (result == 0)
            break;
        if (result == (int)bytes && summary_apply(&summary, catalog, segment))
            continue;
        disk_report(disk, result < 0 ? DISK_READ_FAILED : DISK_DAMAGED, result);
        catalog_mark_dirty(catalog, segment);
    }
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    /* Backwards, so that the lowest is used first and the files grow at their ends. */
    for (uint32_t segment = catalog->segment_count; segment-- > 0;)
        catalog_end_claim(catalog, segment);
}

static int start_threads(struct disk *disk, enum engine_kind engine)
{
    disk->pages = (struct descriptor){
        .fd = disk->folder.files[FILE_PAGES], .references = 1, .closer = &disk->closer};
    if (!disk->folder.is_direct && !(disk->closer.workers = workers_create("crema-disk", 1, 0)))
        return tier_out_of_memory();
    int error = engine_create(engine, &disk->engine_counters, &disk->engine);
    if (!error)
        error = thread_start(&disk->writer, "crema-disk", disk_run_writer, disk);
    if (error)
        log_error("cannot start the disk tier's %s: %s", disk->engine ? "writer" : "read engine",
                  strerror(-error));
    disk->has_writer = !error;
    return error;
}

int disk_create(const struct tiers_config *config, const struct tier_naming *naming,
                struct tier **tier)
{
    if (config->disk_bytes < TIER_MIN_DISK_BYTES || config->disk_bytes > TIER_MAX_DISK_BYTES) {
        log_error("disk needs a disk_size from 4M to 8T");
        return -EINVAL;
    }
    struct disk *disk = calloc(1, sizeof(*disk));
    if (!disk)
        return tier_out_of_memory();
    disk->tier.operations = &operations;
    disk->tier.page_bytes = config->page_bytes;
    disk->capacity_bytes = config->disk_bytes;
    pthread_mutex_init(&disk->lock, NULL);
    pthread_cond_init(&disk->work_arrived, NULL);
    pthread_cond_init(&disk->progress, NULL);
    list_init(&disk->reads);

    struct label label = label_make(naming);
    int error = folder_open(&disk->folder, config->disk_path, &label);
    if (!error)
        error = allocate(disk);
    if (!error)
        error = cut_to_size(disk);
    if (!error) {
        load(disk);
        error = start_threads(disk, config->engine);
    }
    if (error)
        destroy(&disk->tier);
    else
        *tier = &disk->tier;
    return error;
}
