/*
 * Reading pages back. Each run of neighbouring slots is one transfer, straight into the caller's
 * pages. No slot is pinned meanwhile: one that is reused under a read fails its checksum.
 *
 * A read cannot be cancelled, so while any is overdue the tier is set aside, and starts no other.
 */
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "tier/disk/state.h"

#define READ_DEADLINE_NS (400 * MILLISECOND_NS)
/* So that an overloaded disk, which comes and goes, does not fill the log. */
#define LOG_PAUSE_NS (60 * SECOND_NS)

/* What the catalog said of one page of the fetch. */
struct location {
    struct disk_slot *slot; /* NULL: it is not to be read */
    uint64_t checksum;
    uint32_t loaded_wall_s;
    bool is_verified;
};

struct extent {
    struct transfer transfer;
    struct disk_read *reading;
    unsigned first_place, page_count;
};

struct disk_read {
    struct disk *disk;
    struct tier_fetch *fetch;
    atomic_uint references; /* of each run, and of disk_tick */
    uint64_t started_ns;    /* by clock_awake_ns */
    struct list link;       /* among the disk's reads, until it is overdue; guarded by its lock */
    struct location *locations;
    struct iovec *parts;
    struct extent runs[]; /* then the locations, then the parts */
};

static size_t bytes_at(const struct disk *disk, const struct tier_fetch *fetch, unsigned place)
{
    return bytes_in_unit(&fetch->name, disk->tier.page_bytes, fetch->first_page + place);
}

static size_t in_whole_blocks(size_t bytes)
{
    return (bytes + BLOCK_BYTES - 1) / BLOCK_BYTES * BLOCK_BYTES;
}

static void discard(struct disk *disk, const struct location *location, int error)
{
    pthread_mutex_lock(&disk->lock);
    uint32_t segment = catalog_segment_of(&disk->catalog, location->slot);
    bool is_at_fault = location->slot->file && location->slot->checksum == location->checksum &&
                       !disk->catalog.segments[segment].is_claimed && !disk->is_removed;
    if (is_at_fault)
        catalog_remove(&disk->catalog, location->slot);
    pthread_mutex_unlock(&disk->lock);
    if (is_at_fault)
        disk_report(disk, error ? DISK_READ_FAILED : DISK_DAMAGED, error);
}

static void verify(const struct extent *run)
{
    struct disk *disk = run->reading->disk;
    const struct tier_fetch *fetch = run->reading->fetch;

    for (unsigned step = 0; step < run->page_count; step++) {
        unsigned place = run->first_place + step;
        struct location *location = &run->reading->locations[place];
        char *data = fetch->pages[place].data;
        size_t bytes = bytes_at(disk, fetch, place);

        memset(data + bytes, 0, in_whole_blocks(bytes) - bytes);
        location->is_verified = run->transfer.read_bytes >= step * disk->tier.page_bytes + bytes &&
                                format_page_checksum(&fetch->name, fetch->first_page + place, data,
                                                     bytes) == location->checksum;
        if (!location->is_verified)
            discard(disk, location, run->transfer.error);
    }
}

static void untrack(struct disk_read *reading)
{
    struct disk *disk = reading->disk;

    pthread_mutex_lock(&disk->lock);
    bool is_back =
        list_is_empty(&reading->link) && --disk->overdue_reads == 0 && disk->has_logged_hang;
    disk->has_logged_hang &= !is_back;
    list_remove(&reading->link);
    pthread_mutex_unlock(&disk->lock);
    if (is_back)
        log_line("the disk folder %s answers again", disk->folder.path);
}

static void put(struct disk_read *reading)
{
    struct tier_fetch *fetch = reading->fetch;

    if (--reading->references > 0)
        return;
    untrack(reading);
    for (unsigned place = 0; place < fetch->page_count; place++)
        if (reading->locations[place].is_verified)
            tier_deliver(&reading->disk->tier, fetch, place,
                         reading->locations[place].loaded_wall_s * SECOND_NS);
    free(reading);
    tier_fetch_ended(fetch);
}

static void end_run(struct transfer *transfer)
{
    const struct extent *run = container_of(transfer, struct extent, transfer);
    verify(run);
    put(run->reading);
}

/* Returns a reference, or NULL. */
static struct disk_read *take_overdue(struct disk *disk, uint64_t now_ns)
{
    list_for_each (link, &disk->reads) {
        struct disk_read *reading = container_of(link, struct disk_read, link);
        unsigned references = reading->references;
        if (now_ns < reading->started_ns + READ_DEADLINE_NS)
            break;
        /* With none, it has just ended. */
        if (references &&
            atomic_compare_exchange_strong(&reading->references, &references, references + 1)) {
            list_remove(link);
            disk->overdue_reads++;
            return reading;
        }
    }
    return NULL;
}

void disk_tick(struct tier *tier)
{
    struct disk *disk = disk_of(tier);
    uint64_t now_ns = clock_awake_ns();

    pthread_mutex_lock(&disk->lock);
    for (struct disk_read *reading; (reading = take_overdue(disk, now_ns));) {
        pthread_mutex_unlock(&disk->lock);
        tier->timeouts++;
        reading->fetch->overdue(reading->fetch);
        put(reading);
        pthread_mutex_lock(&disk->lock);
    }
    bool is_news = disk->overdue_reads > 0 && !disk->has_logged_hang && now_ns >= disk->next_log_ns;
    if (is_news) {
        disk->has_logged_hang = true;
        disk->next_log_ns = now_ns + LOG_PAUSE_NS;
    }
    pthread_mutex_unlock(&disk->lock);
    if (is_news)
        log_line("the disk folder %s does not answer; going on without it until it does",
                 disk->folder.path);
}

static bool starts_run(const struct location *locations, unsigned place)
{
    return locations[place].slot && (place == 0 || !locations[place - 1].slot ||
                                     locations[place - 1].slot + 1 != locations[place].slot);
}

static void plan_runs(struct disk_read *reading)
{
    struct disk *disk = reading->disk;
    const struct tier_fetch *fetch = reading->fetch;
    unsigned run_count = 0;

    for (unsigned place = 0; place < fetch->page_count; place++) {
        const struct disk_slot *slot = reading->locations[place].slot;
        if (!slot)
            continue;
        if (starts_run(reading->locations, place))
            reading->runs[run_count++] = (struct extent){
                .transfer.source = &disk->pages,
                .transfer.offset = (slot - disk->catalog.slots) * disk->tier.page_bytes,
                .transfer.parts = &reading->parts[place],
                .transfer.is_direct = disk->folder.is_direct,
                .transfer.drops_copy = !disk->folder.is_direct,
                .transfer.done = end_run,
                .reading = reading,
                .first_place = place,
            };
        reading->parts[place] = (struct iovec){
            .iov_base = fetch->pages[place].data,
            .iov_len = in_whole_blocks(bytes_at(disk, fetch, place)),
        };
        reading->runs[run_count - 1].page_count++;
        reading->runs[run_count - 1].transfer.part_count++;
    }
}

static bool start_reading(struct disk *disk, struct tier_fetch *fetch,
                          const struct location *locations)
{
    unsigned run_count = 0;
    for (unsigned place = 0; place < fetch->page_count; place++)
        run_count += starts_run(locations, place);
    if (run_count == 0)
        return false;
    struct disk_read *reading =
        malloc(sizeof(*reading) + run_count * sizeof(struct extent) +
               fetch->page_count * (sizeof(*locations) + sizeof(struct iovec)));
    if (!reading)
        return false;
    *reading = (struct disk_read){.disk = disk, .fetch = fetch, .references = run_count};
    reading->locations =
        memcpy(&reading->runs[run_count], locations, fetch->page_count * sizeof(*locations));
    reading->parts = (struct iovec *)&reading->locations[fetch->page_count];
    plan_runs(reading);
    reading->started_ns = clock_awake_ns();
    pthread_mutex_lock(&disk->lock);
    list_append(&disk->reads, &reading->link);
    pthread_mutex_unlock(&disk->lock);
    for (unsigned run = 0; run < run_count; run++)
        engine_submit(disk->engine, &reading->runs[run].transfer);
    return true;
}

/* Serves the page if it lies in a buffer. Otherwise says where to read it. */
static struct location locate(struct disk *disk, struct tier_fetch *fetch, unsigned place,
                              struct disk_slot *slot)
{
    uint32_t segment = catalog_segment_of(&disk->catalog, slot);
    const struct segment_buffer *buffer = disk_buffer_of(disk, segment);
    if (!buffer)
        return (struct location){
            .slot = slot, .checksum = slot->checksum, .loaded_wall_s = slot->loaded_wall_s};

    size_t bytes = bytes_at(disk, fetch, place);
    const char *data = buffer->memory +
                       (slot - catalog_first_slot(&disk->catalog, segment)) * disk->tier.page_bytes;
    /* The catalog knows a file by only half of its name. */
    if (format_page_checksum(&fetch->name, slot->page, data, bytes) == slot->checksum) {
        memcpy(fetch->pages[place].data, data, bytes);
        tier_deliver(&disk->tier, fetch, place, slot->loaded_wall_s * SECOND_NS);
    }
    return (struct location){0};
}

bool disk_fetch(struct tier *tier, struct tier_fetch *fetch)
{
    struct disk *disk = disk_of(tier);
    struct location locations[TIER_MAX_RUN_PAGES];
    uint64_t file_hash = format_file_hash(&fetch->name);

    pthread_mutex_lock(&disk->lock);
    uint32_t file = !disk_is_usable(disk) ? 0 : catalog_find_file(&disk->catalog, file_hash);
    for (unsigned place = 0; place < fetch->page_count; place++) {
        struct disk_slot *slot = catalog_find(&disk->catalog, file, fetch->first_page + place);
        locations[place] = (struct location){0};
        if (!slot) {
            disk_policy_note_miss(&disk->policy, file_hash, fetch->first_page + place);
            continue;
        }
        disk_policy_note_hit(&disk->policy, slot);
        if (!fetch->pages[place].is_found &&
            slot->loaded_wall_s * SECOND_NS >= fetch->oldest_wall_ns)
            locations[place] = locate(disk, fetch, place, slot);
    }
    pthread_mutex_unlock(&disk->lock);
    return start_reading(disk, fetch, locations);
}
