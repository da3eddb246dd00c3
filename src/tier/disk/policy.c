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
    ERA_USES_PER_SLOT = 5,
    HAND_SEGMENTS = 8,
    /* One page of a scan in 2,000 is mistaken for a ghost. Those alone must not cost a segment. */
    DEMAND_PER_PAGE = 128,
    DEMAND_PER_SLOT = 2
};

struct ghost {
    uint16_t fingerprint : FINGERPRINT_BITS;
    uint16_t uses : USES_BITS;
};

struct ghost_set {
    struct ghost ways[GHOST_WAYS]; /* the latest first */
};

/* Where a page's ghost is, or else the oldest of its set. */
struct haunt {
    struct ghost *ways;
    unsigned way;
    struct ghost ghost; /* with no uses if it is not there */
};

int disk_policy_init(struct policy *policy, struct catalog *catalog)
{
    uint32_t set_count = catalog->slot_count / GHOST_WAYS + 1;
    *policy = (struct policy){
        .catalog = catalog,
        .ghosts = calloc(set_count, sizeof(struct ghost_set)),
        .ghost_set_count = set_count,
        .footprint_bytes = set_count * sizeof(struct ghost_set),
    };
    return policy->ghosts ? 0 : -ENOMEM;
}

void disk_policy_free(struct policy *policy)
{
    free(policy->ghosts);
}

static struct haunt find_ghost(const struct policy *policy, uint64_t file_hash, uint64_t page)
{
    /* Seeded by the era, so the ghosts of earlier ones are never found again. */
    const uint64_t key[] = {file_hash, page};
    uint64_t hash = XXH3_64bits_withSeed(key, sizeof(key), policy->era);
    struct haunt haunt = {
        .ways = policy->ghosts[(hash >> 32) * policy->ghost_set_count >> 32].ways,
        .ghost.fingerprint = hash % (1 << FINGERPRINT_BITS),
    };
    while (haunt.way < GHOST_WAYS - 1 &&
           haunt.ways[haunt.way].fingerprint != haunt.ghost.fingerprint)
        haunt.way++;
    if (haunt.ways[haunt.way].fingerprint == haunt.ghost.fingerprint)
        haunt.ghost = haunt.ways[haunt.way];
    return haunt;
}

static void remember(struct haunt haunt, unsigned uses)
{
    memmove(&haunt.ways[1], &haunt.ways[0], haunt.way * sizeof(struct ghost));
    haunt.ghost.uses = min_u64(uses, MAX_USES);
    haunt.ways[0] = haunt.ghost;
}

static void count_use(struct policy *policy)
{
    if (++policy->uses_in_era < (uint64_t)ERA_USES_PER_SLOT * policy->catalog->slot_count)
        return;
    policy->uses_in_era = 0;
    policy->era++;
}

void disk_policy_age(struct policy *policy, uint32_t segment)
{
    struct catalog *catalog = policy->catalog;
    uint16_t eras = policy->era - catalog->segments[segment].era;
    if (eras == 0)
        return;
    catalog->segments[segment].era = policy->era;
    struct slot *first = catalog_first_slot(catalog, segment);
    for (struct slot *slot = first; slot < first + catalog->segment_pages; slot++)
        if (slot->file)
            catalog_set_uses(catalog, slot, slot->uses >> min_u64(eras, USES_BITS));
}

void disk_policy_note_hit(struct policy *policy, struct slot *slot)
{
    disk_policy_age(policy, catalog_segment_of(policy->catalog, slot));
    catalog_set_uses(policy->catalog, slot, slot->uses + 1);
    count_use(policy);
}

static bool is_one_in_four(const struct policy *policy)
{
    return XXH3_64bits(&policy->uses_in_era, sizeof(policy->uses_in_era)) % 4 == 0;
}

void disk_policy_note_miss(struct policy *policy, uint64_t file_hash, uint64_t page)
{
    struct haunt haunt = find_ghost(policy, file_hash, page);
    /* If every newcomer went first, five pages that take turns in one set would never count two. */
    if (haunt.ghost.uses == 0 && is_one_in_four(policy)) {
        haunt.ghost.uses = 1;
        haunt.ways[GHOST_WAYS - 1] = haunt.ghost;
    } else {
        remember(haunt, haunt.ghost.uses + 1);
    }
    count_use(policy);
}

unsigned disk_policy_recall(const struct policy *policy, uint64_t file_hash, uint64_t page)
{
    return max_u64(find_ghost(policy, file_hash, page).ghost.uses, 1);
}

void disk_policy_note_admission(struct policy *policy, uint64_t file_hash, uint64_t page)
{
    struct haunt haunt = find_ghost(policy, file_hash, page);
    if (haunt.ghost.uses == 0)
        return;
    memmove(&haunt.ways[haunt.way], &haunt.ways[haunt.way + 1],
            (GHOST_WAYS - 1 - haunt.way) * sizeof(struct ghost));
    haunt.ways[GHOST_WAYS - 1] = (struct ghost){0};
}

static void move_hand(struct policy *policy)
{
    policy->hand = (policy->hand + 1) % policy->catalog->segment_count;
    policy->rejections_at_hand = 0;
}

void disk_policy_note_rejection(struct policy *policy)
{
    policy->demand -= policy->demand > 0;
    /* Or a few popular segments would shield all the others. */
    if (++policy->rejections_at_hand >= policy->catalog->segment_pages / HAND_SEGMENTS)
        move_hand(policy);
}

uint32_t disk_policy_choose_victim(struct policy *policy)
{
    const struct catalog *catalog = policy->catalog;
    uint32_t victim = NO_SEGMENT;
    for (uint32_t step = 0; step < HAND_SEGMENTS; step++) {
        uint32_t number = (policy->hand + step) % catalog->segment_count;
        const struct segment *segment = &catalog->segments[number];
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

unsigned disk_policy_price(const struct policy *policy, uint32_t victim)
{
    const struct catalog *catalog = policy->catalog;
    return 3 * catalog->segments[victim].uses / (2 * catalog->segment_pages) + 1;
}

bool disk_policy_note_demand(struct policy *policy)
{
    if (policy->demand + DEMAND_PER_PAGE >= DEMAND_PER_SLOT * policy->catalog->segment_pages)
        return true;
    policy->demand += DEMAND_PER_PAGE;
    return false;
}

void disk_policy_evict(struct policy *policy, uint32_t victim)
{
    struct catalog *catalog = policy->catalog;
    unsigned price = disk_policy_price(policy, victim);
    struct slot *first = catalog_first_slot(catalog, victim);

    for (struct slot *slot = first; slot < first + catalog->segment_pages; slot++) {
        struct record record;
        if (!catalog_describe(catalog, slot, &record))
            continue;
        policy->evictions++;
        /* A popular page that goes down with its neighbours may come straight back. */
        if (record.uses >= price)
            remember(find_ghost(policy, record.file_hash, record.page), record.uses);
    }
    catalog_claim_used(catalog, victim);
    move_hand(policy);
}
