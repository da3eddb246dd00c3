/* Taking pages in: admission, and the copy into the buffer that is being filled. */
#include <limits.h>
#include <string.h>

#include "base/clock.h"
#include "tier/disk/state.h"

enum {
    SAVED_USES = 2,    /* so that scanned pages are evicted before those that memory kept */
    BEHIND_BUFFERS = 3 /* the others take what is evicted as pages that were read ahead are used */
};

enum outcome {
    OUTCOME_STORED,
    OUTCOME_REJECTED,
    OUTCOME_NO_BUFFER,
    OUTCOME_UNAVAILABLE
};

struct candidate {
    const struct tier_offer *offer;
    size_t bytes;
    bool is_saved;
    struct page_record record; /* without its checksum, which most offers never need */
};

static uint64_t checksum_of(const struct candidate *candidate)
{
    const struct tier_offer *offer = candidate->offer;
    return format_page_checksum(offer->name, offer->page, offer->data, candidate->bytes);
}

/* Returns true if the disk has this page already. An older copy that differs is removed. */
static bool refresh_if_stored(struct disk *disk, struct candidate *candidate)
{
    struct catalog *catalog = &disk->catalog;
    struct page_record *record = &candidate->record;
    struct disk_slot *slot =
        catalog_find(catalog, catalog_find_file(catalog, record->file_hash), record->page);
    if (!slot)
        return false;
    uint32_t segment = catalog_segment_of(catalog, slot);
    disk_policy_age(&disk->policy, segment);
    record->uses = max_u64(record->uses, slot->uses);
    catalog_set_uses(catalog, slot, record->uses);
    if (slot->loaded_wall_s >= record->loaded_wall_s)
        return true;
    if (slot->checksum != checksum_of(candidate)) {
        catalog_remove(catalog, slot);
        return false;
    }
    slot->loaded_wall_s = record->loaded_wall_s;
    catalog_mark_dirty(catalog, segment);
    return true;
}

/* `victim` is NO_SEGMENT if a vacant segment is to be used. */
static void start_filling(struct disk *disk, uint32_t victim)
{
    /* The latest to be freed, so that the others' memory is touched only under load. */
    struct segment_buffer *buffer =
        container_of(disk->spare_buffers.prev, struct segment_buffer, link);
    list_remove(&buffer->link);
    if (victim != NO_SEGMENT)
        disk_policy_evict(&disk->policy, victim);
    buffer->segment = victim != NO_SEGMENT ? victim : catalog_claim_vacant(&disk->catalog);
    buffer->filled_pages = buffer->written_pages = 0;
    buffer->spare_since_ns = 0;
    disk->filling = buffer;
}

static enum outcome append(struct disk *disk, struct candidate *candidate)
{
    struct segment_buffer *buffer = disk->filling;
    struct disk_slot *slot =
        catalog_first_slot(&disk->catalog, buffer->segment) + buffer->filled_pages;
    disk_policy_age(&disk->policy, buffer->segment);
    candidate->record.checksum = checksum_of(candidate);
    if (!catalog_add(&disk->catalog, slot, &candidate->record))
        return OUTCOME_REJECTED;
    disk_policy_note_admission(&disk->policy, candidate->record.file_hash, candidate->record.page);

    char *copy = buffer->memory + buffer->filled_pages * disk->tier.page_bytes;
    memcpy(copy, candidate->offer->data, candidate->bytes);
    memset(copy + candidate->bytes, 0, disk->tier.page_bytes - candidate->bytes);
    if (++buffer->filled_pages == disk->catalog.segment_pages) {
        list_append(&disk->full_buffers, &buffer->link);
        disk->full_count++;
        disk->filling = NULL;
        pthread_cond_signal(&disk->work_arrived);
    }
    return OUTCOME_STORED;
}

static bool admits(struct disk *disk, unsigned uses, unsigned threshold)
{
    if (uses >= threshold)
        return threshold == 1 || disk->filling || disk_policy_note_demand(&disk->policy);
    disk_policy_note_rejection(&disk->policy);
    return false;
}

static enum outcome try_store(struct disk *disk, struct candidate *candidate)
{
    struct page_record *record = &candidate->record;
    uint64_t now_ns = disk->no_growth_until_ns ? clock_now_ns() : 1;

    record->uses = candidate->is_saved ? SAVED_USES : 1;
    if (!disk->is_removed && refresh_if_stored(disk, candidate))
        return OUTCOME_STORED;
    if (!disk_is_usable(disk) || now_ns < disk->paused_until_ns)
        return OUTCOME_UNAVAILABLE;
    record->uses = max_u64(record->uses,
                           disk_policy_ghost_uses(&disk->policy, record->file_hash, record->page));

    uint32_t victim = NO_SEGMENT;
    unsigned threshold = 1;
    if (disk->catalog.vacant.count == 0 || now_ns < disk->no_growth_until_ns) {
        victim = disk_policy_choose_victim(&disk->policy);
        threshold = victim == NO_SEGMENT ? UINT_MAX : disk_policy_threshold(&disk->policy, victim);
    }
    if (disk->filling)
        threshold = min_u64(threshold, disk->filling_threshold);
    if (threshold == UINT_MAX)
        return disk->full_count ? OUTCOME_NO_BUFFER : OUTCOME_UNAVAILABLE;
    if (!candidate->is_saved && !admits(disk, record->uses, threshold))
        return OUTCOME_REJECTED;
    if (!disk->filling) {
        if (list_is_empty(&disk->spare_buffers))
            return OUTCOME_NO_BUFFER;
        start_filling(disk, victim);
        disk->filling_threshold = threshold;
    }
    /* As if admitted, or the next victim would be the segment that was just saved. */
    if (candidate->is_saved)
        record->uses = max_u64(record->uses, min_u64(disk->filling_threshold, MAX_USES));
    return append(disk, candidate);
}

static enum outcome store(struct disk *disk, const struct tier_offer *offer, bool is_saved,
                          uint64_t deadline_ns)
{
    struct candidate candidate = {
        .offer = offer,
        .bytes = bytes_in_unit(offer->name, disk->tier.page_bytes, offer->page),
        .is_saved = is_saved,
        .record.file_hash = format_file_hash(offer->name),
        .record.page = offer->page,
        .record.loaded_wall_s = min_u64(offer->loaded_wall_ns / SECOND_NS, UINT32_MAX),
    };
    enum outcome outcome = OUTCOME_REJECTED;
    if (candidate.bytes > 0 && offer->page >> PAGE_NUMBER_BITS == 0) {
        pthread_mutex_lock(&disk->lock);
        while ((outcome = try_store(disk, &candidate)) == OUTCOME_NO_BUFFER && is_saved &&
               clock_wait_until(&disk->progress, &disk->lock, deadline_ns))
            continue;
        pthread_mutex_unlock(&disk->lock);
    }
    if (outcome == OUTCOME_REJECTED)
        disk->tier.rejections++;
    else if (outcome != OUTCOME_STORED)
        disk->tier.drops++;
    return outcome;
}

void disk_offer(struct tier *tier, const struct tier_offer *offer)
{
    store(disk_of(tier), offer, false, 0);
}

bool disk_save(struct tier *tier, const struct tier_offer *offer, uint64_t deadline_ns)
{
    return store(disk_of(tier), offer, true, deadline_ns) != OUTCOME_UNAVAILABLE &&
           clock_now_ns() < deadline_ns;
}

/*
 * A page that was read ahead evicts another only when it is used, so reads that were just let
 * through count as backlog too. An idle writer limits nothing: memory may not be evicting at all.
 */
static bool is_behind(const struct disk *disk)
{
    return disk->full_count > 0 && disk_is_usable(disk) &&
           disk->full_count + disk->granted_bytes / SEGMENT_BYTES >= BEHIND_BUFFERS;
}

bool disk_await_room(struct tier *tier, uint64_t bytes, uint64_t deadline_ns)
{
    struct disk *disk = disk_of(tier);
    if (bytes < LARGE_READ_BYTES)
        return true;
    pthread_mutex_lock(&disk->lock);
    while (is_behind(disk) && clock_wait_until(&disk->progress, &disk->lock, deadline_ns))
        continue;
    bool has_room = !is_behind(disk);
    if (has_room)
        disk->granted_bytes += bytes;
    pthread_mutex_unlock(&disk->lock);
    return has_room;
}
