/*
 * Admission and eviction on a full disk. The caller holds the disk's lock.
 *
 * A *use* is a fetch of a page. A stored page counts its uses in its slot. Other pages count theirs
 * in the *ghosts*, a table of short fingerprints that remembers about as many pages as the disk
 * holds. The *victim* is the least used of the segments under a CLOCK hand, and a page gets in if
 * it has over 1.5 times the mean uses of the victim's slots. So a scan never does, and a loop that
 * is larger than the disk leaves it as it is.
 *
 * An *epoch* lasts five uses for each slot. At its end stored pages lose half their uses, and
 * ghosts all. Both happen lazily, so that no call takes time in proportion to the disk.
 */
#ifndef CREMAFS_TIER_DISK_POLICY_H
#define CREMAFS_TIER_DISK_POLICY_H

#include "tier/disk/catalog.h"

struct ghost_set;

struct disk_policy {
    struct catalog *catalog;
    struct ghost_set *ghosts;
    uint32_t ghost_set_count;
    uint32_t hand, rejections_at_hand;
    uint32_t demand; /* rises with pages that meet the threshold, and falls with the others */
    uint16_t epoch;
    uint64_t uses_in_epoch;
    uint64_t evictions;
    size_t footprint_bytes;
};

int disk_policy_init(struct disk_policy *policy, struct catalog *catalog);
void disk_policy_free(struct disk_policy *policy);

void disk_policy_note_hit(struct disk_policy *policy, struct disk_slot *slot);
void disk_policy_note_miss(struct disk_policy *policy, uint64_t file_hash, uint64_t page);
/* The uses of a page that is not stored: 1 or more. */
unsigned disk_policy_ghost_uses(const struct disk_policy *policy, uint64_t file_hash,
                                uint64_t page);
/* Frees the ghost of a page that is stored now. */
void disk_policy_note_admission(struct disk_policy *policy, uint64_t file_hash, uint64_t page);
void disk_policy_note_rejection(struct disk_policy *policy);

/* Returns NO_SEGMENT if none under the hand has pages and is unclaimed. */
uint32_t disk_policy_choose_victim(struct disk_policy *policy);
/* The uses that a page needs to displace this segment. */
unsigned disk_policy_threshold(const struct disk_policy *policy, uint32_t victim);
/* Counts a page that meets the threshold. Returns whether enough have to evict a segment. */
bool disk_policy_note_demand(struct disk_policy *policy);
/* Empties the victim and claims it. */
void disk_policy_evict(struct disk_policy *policy, uint32_t victim);
/* Call it before a claimed segment gets a page, so that the page is not aged for past epochs. */
void disk_policy_age(struct disk_policy *policy, uint32_t segment);

#endif
