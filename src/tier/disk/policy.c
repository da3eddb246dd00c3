#include "tier/disk/policy.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/units.h"

enum {
    GHOST_WAYS = 4,
    FINGERPRINT_BITS = 16 - USES_BITS,
    EPOCH_USES_PER_SLOT = 5,
    HAND_SEGMENTS = 8,
    /* One scanned page in 2,000 collides with a ghost. Those alone must not evict a segment. */
    DEMAND_PER_PAGE = 128,
    DEMAND_PER_SLOT = 2
};

struct disk_ghost {
    uint16_t fingerprint : FINGERPRINT_BITS;
    uint16_t uses : USES_BITS;
};

struct ghost_set {
    struct disk_ghost ways[GHOST_WAYS]; /* the latest first */
};

/* Where a page's ghost is, or else the oldest of its set. */
struct ghost_lookup {
    struct disk_ghost *ways;
    unsigned way;
    struct disk_ghost ghost; /* with no uses if it is not there */
};

int disk_policy_init(struct disk_policy *policy, struct catalog *catalog)
{
    uint32_t set_count = catalog->slot_count / GHOST_WAYS + 1;
    *policy = (struct disk_policy){
        .catalog = catalog,
        .ghosts = calloc(set_count, sizeof(struct ghost_set)),
        .ghost_set_count = set_count,
        .footprint_bytes = set_count * sizeof(struct ghost_set),
    };
    return policy->ghosts ? 0 : -ENOMEM;
}

void disk_policy_free(struct disk_policy *policy)
{
    free(policy->ghosts);
}

static struct ghost_lookup find_ghost(const struct disk_policy *policy, uint64_t file_hash,
                                      uint64_t page)
{
    /* Seeded by the epoch, so the ghosts of earlier ones are never found again. */
    const uint64_t key[] = {file_hash, page};
    uint64_t hash = XXH3_64bits_withSeed(key, sizeof(key), policy->epoch);
    struct ghost_lookup lookup = {
        .ways = policy->ghosts[(hash >> 32) * policy->ghost_set_count >> 32].ways,
        .ghost.fingerprint = hash % (1 << FINGERPRINT_BITS),
    };
    while (lookup.way < GHOST_WAYS - 1 &&
           lookup.ways[lookup.way].fingerprint != lookup.ghost.fingerprint)
        lookup.way++;
    if (lookup.ways[lookup.way].fingerprint == lookup.ghost.fingerprint)
        lookup.ghost = lookup.ways[lookup.way];
    return lookup;
}

static void remember(struct ghost_lookup lookup, unsigned uses)
{
    memmove(&lookup.ways[1], &lookup.ways[0], lookup.way * sizeof(struct disk_ghost));
    lookup.ghost.uses = min_u64(uses, MAX_USES);
    lookup.ways[0] = lookup.ghost;
}

static void count_use(struct disk_policy *policy)
{
    if (++policy->uses_in_epoch < (uint64_t)EPOCH_USES_PER_SLOT * policy->catalog->slot_count)
        return;
    policy->uses_in_epoch = 0;
    policy->epoch++;
}

void disk_policy_age(struct disk_policy *policy, uint32_t segment)
{
    struct catalog *catalog = policy->catalog;
    uint16_t epochs = policy->epoch - catalog->segments[segment].epoch;
    if (epochs == 0)
        return;
    catalog->segments[segment].epoch = policy->epoch;
    struct disk_slot *first = catalog_first_slot(catalog, segment);
    for (struct disk_slot *slot = first; slot < first + catalog->segment_pages; slot++)
        if (slot->file)
            catalog_set_uses(catalog, slot, slot->uses >> min_u64(epochs, USES_BITS));
}

void disk_policy_note_hit(struct disk_policy *policy, struct disk_slot *slot)
{
    disk_policy_age(policy, catalog_segment_of(policy->catalog, slot));
    catalog_set_uses(policy->catalog, slot, slot->uses + 1);
    count_use(policy);
}

static bool is_one_in_four(const struct disk_policy *policy)
{
    return XXH3_64bits(&policy->uses_in_epoch, sizeof(policy->uses_in_epoch)) % 4 == 0;
}

void disk_policy_note_miss(struct disk_policy *policy, uint64_t file_hash, uint64_t page)
{
    struct ghost_lookup lookup = find_ghost(policy, file_hash, page);
    /* Under plain LRU, a loop of five pages in one 4-way set would never reach two uses. */
    if (lookup.ghost.uses == 0 && is_one_in_four(policy)) {
        lookup.ghost.uses = 1;
        lookup.ways[GHOST_WAYS - 1] = lookup.ghost;
    } else {
        remember(lookup, lookup.ghost.uses + 1);
    }
    count_use(policy);
}

unsigned disk_policy_ghost_uses(const struct disk_policy *policy, uint64_t file_hash, uint64_t page)
{
    return max_u64(find_ghost(policy, file_hash, page).ghost.uses, 1);
}

void disk_policy_note_admission(struct disk_policy *policy, uint64_t file_hash, uint64_t page)
{
    struct ghost_lookup lookup = find_ghost(policy, file_hash, page);
    if (lookup.ghost.uses == 0)
        return;
    memmove(&lookup.ways[lookup.way], &lookup.ways[lookup.way + 1],
            (GHOST_WAYS - 1 - lookup.way) * sizeof(struct disk_ghost));
    lookup.ways[GHOST_WAYS - 1] = (struct disk_ghost){0};
}

static void move_hand(struct disk_policy *policy)
{
    policy->hand = (policy->hand + 1) % policy->catalog->segment_count;
    policy->rejections_at_hand = 0;
}

void disk_policy_note_rejection(struct disk_policy *policy)
{
    policy->demand -= policy->demand > 0;
    /* Move on, or a few hot segments under the hand would block all admission. */
    if (++policy->rejections_at_hand >= policy->catalog->segment_pages / HAND_SEGMENTS)
        move_hand(policy);
}

uint32_t disk_policy_choose_victim(struct disk_policy *policy)
{
    const struct catalog *catalog = policy->catalog;
    uint32_t victim = NO_SEGMENT;
    for (uint32_t step = 0; step < HAND_SEGMENTS; step++) {
        uint32_t number = (policy->hand + step) % catalog->segment_count;
        const struct disk_segment *segment = &catalog->segments[number];
        if (segment->is_claimed || segment->uses == 0)
            continue;
        disk_policy_age(policy, number);
        if (victim == NO_SEGMENT || segment->uses < catalog->segments[victim].uses)
            victim = number;
    }
    if (victim == NO_SEGMENT)
        move_hand(policy);
    return victim;
}

unsigned disk_policy_threshold(const struct disk_policy *policy, uint32_t victim)
{
    const struct catalog *catalog = policy->catalog;
    return 3 * catalog->segments[victim].uses / (2 * catalog->segment_pages) + 1;
}

bool disk_policy_note_demand(struct disk_policy *policy)
{
    if (policy->demand + DEMAND_PER_PAGE >= DEMAND_PER_SLOT * policy->catalog->segment_pages)
        return true;
    policy->demand += DEMAND_PER_PAGE;
    return false;
}

void disk_policy_evict(struct disk_policy *policy, uint32_t victim)
{
    struct catalog *catalog = policy->catalog;
    unsigned threshold = disk_policy_threshold(policy, victim);
    struct disk_slot *first = catalog_first_slot(catalog, victim);

    for (struct disk_slot *slot = first; slot < first + catalog->segment_pages; slot++) {
        struct page_record record;
        if (!catalog_describe(catalog, slot, &record))
            continue;
        policy->evictions++;
        /* A hot page in a cold segment keeps its count, so that it is readmitted at once. */
        if (record.uses >= threshold)
            remember(find_ghost(policy, record.file_hash, record.page), record.uses);
    }
    catalog_claim_used(catalog, victim);
    move_hand(policy);
}
