/*
 * Who gets onto a full disk, and which segment makes way. Its owner locks it.
 *
 * A *use* is a fetch of a page. A stored page counts its uses in its slot. Other pages count theirs
 * in the *ghosts*, a table of short fingerprints that remembers about as many pages as the disk
 * holds. The *victim* is the least used of the segments under a moving hand, and a page gets in if
 * it has over 1.5 times the mean uses of the victim's slots. So a scan never does, and a loop that
 * is larger than the disk leaves it as it is.
 *
 * An *era* lasts five uses for each slot. At its end stored pages lose half their uses, and ghosts
 * all. Both happen lazily, so that no call takes time in proportion to the disk.
 */
#ifndef CREMAFS_TIER_DISK_POLICY_H
#define CREMAFS_TIER_DISK_POLICY_H

#include "tier/disk/catalog.h"

struct ghost_set;

struct policy {
    struct catalog *catalog;
    struct ghost_set *ghosts;
    uint32_t ghost_set_count;
    uint32_t hand, rejections_at_hand;
    uint32_t demand; /* rises with each page that meets the price, and falls with the others */
    uint16_t era;
    uint64_t uses_in_era;
    uint64_t evictions;
    size_t footprint_bytes;
};

int disk_policy_init(struct policy *policy, struct catalog *catalog);
void disk_policy_free(struct policy *policy);

void disk_policy_note_hit(struct policy *policy, struct slot *slot);
void disk_policy_note_miss(struct policy *policy, uint64_t file_hash, uint64_t page);
/* The uses of a page that is not stored: 1 or more. */
unsigned disk_policy_recall(const struct policy *policy, uint64_t file_hash, uint64_t page);
/* Frees the ghost of a page that is stored now. */
void disk_policy_note_admission(struct policy *policy, uint64_t file_hash, uint64_t page);
void disk_policy_note_rejection(struct policy *policy);

/* Returns NO_SEGMENT if none under the hand has pages and is unclaimed. */
uint32_t disk_policy_choose_victim(struct policy *policy);
/* The uses that a page needs to displace this segment. */
unsigned disk_policy_price(const struct policy *policy, uint32_t victim);
/* Notes a page that meets the price. Returns whether enough have lately to give up a segment. */
bool disk_policy_note_demand(struct policy *policy);
/* Empties the victim and claims it. */
void disk_policy_evict(struct policy *policy, uint32_t victim);
/* Call it before a claimed segment gets a page, so that the page is not aged for past eras. */
void disk_policy_age(struct policy *policy, uint32_t segment);

#endif
