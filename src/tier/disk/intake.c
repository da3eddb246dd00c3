/* Taking pages in: admission, and the copy into the buffer that is being filled. */
#include <limits.h>
#include <string.h>

#include "base/clock.h"
#include "tier/disk/state.h"

enum {
    SAVED_USES = 2,    /* so that a scan's pages make way before those that memory kept */
    BEHIND_BUFFERS = 2 /* the others are for pages whose fetch has already been let through */
};

enum outcome {
    OUTCOME_STORED,
    OUTCOME_REJECTED,
    OUTCOME_NO_BUFFER,
    OUTCOME_OUT_OF_ORDER
};

struct candidate {
    const struct tier_offer *offer;
    size_t bytes;
    bool is_saved;
    struct record record; /* without its checksum, which most offers never need */
};

static uint64_t checksum_of(const struct candidate *candidate)
{
    const struct tier_offer *offer = candidate->offer;
    return format_page_checksum(offer->name, offer->page, offer->data, candidate->bytes);
}

/* Returns true if the disk has this page already. Older bytes under its name are given up. */
static bool renew(struct disk *disk, struct candidate *candidate)
{
    struct catalog *catalog = &disk->catalog;
    struct record *record = &candidate->record;
    struct slot *slot =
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
    struct buffer *buffer = container_of(disk->spare_buffers.prev, struct buffer, link);
    list_remove(&buffer->link);
    if (victim != NO_SEGMENT)
        disk_policy_evict(&disk->policy, victim);
    buffer->segment = victim != NO_SEGMENT ? victim : catalog_claim_vacant(&disk->catalog);
    buffer->filled_pages = buffer->written_pages = 0;
    disk->filling = buffer;
}

static enum outcome append(struct disk *disk, struct candidate *candidate)
{
    struct buffer *buffer = disk->filling;
    struct slot *slot = catalog_first_slot(&disk->catalog, buffer->segment) + buffer->filled_pages;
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

static bool admits(struct disk *disk, unsigned uses, unsigned price)
{
    if (uses >= price)
        return price == 1 || disk->filling || disk_policy_note_demand(&disk->policy);
    disk_policy_note_rejection(&disk->policy);
    return false;
}

static enum outcome take_in(struct disk *disk, struct candidate *candidate)
{
    struct record *record = &candidate->record;
    uint64_t now_ns = disk->cramped_until_ns ? clock_now_ns() : 1;

    record->uses = candidate->is_saved ? SAVED_USES : 1;
    if (!disk->is_removed && renew(disk, candidate))
        return OUTCOME_STORED;
    if (disk->is_removed || now_ns < disk->paused_until_ns)
        return OUTCOME_OUT_OF_ORDER;
    record->uses =
        max_u64(record->uses, disk_policy_recall(&disk->policy, record->file_hash, record->page));

    uint32_t victim = NO_SEGMENT;
    unsigned price = 1;
    if (disk->catalog.vacant.count == 0 || now_ns < disk->cramped_until_ns) {
        victim = disk_policy_choose_victim(&disk->policy);
        price = victim == NO_SEGMENT ? UINT_MAX : disk_policy_price(&disk->policy, victim);
    }
    if (disk->filling)
        price = min_u64(price, disk->filling_price);
    if (price == UINT_MAX)
        return disk->full_count ? OUTCOME_NO_BUFFER : OUTCOME_OUT_OF_ORDER;
    if (!candidate->is_saved && !admits(disk, record->uses, price))
        return OUTCOME_REJECTED;
    if (!disk->filling) {
        if (list_is_empty(&disk->spare_buffers))
            return OUTCOME_NO_BUFFER;
        start_filling(disk, victim);
        disk->filling_price = price;
    }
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
        while ((outcome = take_in(disk, &candidate)) == OUTCOME_NO_BUFFER && is_saved &&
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
    return store(disk_of(tier), offer, true, deadline_ns) != OUTCOME_OUT_OF_ORDER &&
           clock_now_ns() < deadline_ns;
}

bool disk_await_room(struct tier *tier, uint64_t deadline_ns)
{
    struct disk *disk = disk_of(tier);
    pthread_mutex_lock(&disk->lock);
    while (disk->full_count >= BEHIND_BUFFERS &&
           clock_wait_until(&disk->progress, &disk->lock, deadline_ns))
        continue;
    bool has_room = disk->full_count < BEHIND_BUFFERS;
    pthread_mutex_unlock(&disk->lock);
    return has_room;
}
