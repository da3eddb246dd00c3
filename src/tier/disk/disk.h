/*
 * The disk tier. docs/disk-format.md describes its files.
 *
 * Pages are gathered in buffers and written a *segment* at a time. A segment is a row of *slots*,
 * one for each page, and is given up whole when room is needed.
 *
 * Invariants:
 *  1. A page read from the disk is used only if it matches a checksum that covers its name and its
 *     number too. So nothing orders writes against reads, or against each other.
 *  2. A buffer's filled pages never change, so the writer reads them without the lock.
 *  3. A segment that loses a page is dirty until its summary has been written again.
 */
#ifndef CREMAFS_TIER_DISK_DISK_H
#define CREMAFS_TIER_DISK_DISK_H

#include "tier/naming.h"
#include "tier/tier.h"

/* Logs why it fails. */
int disk_create(const struct tiers_config *config, const struct tier_naming *naming,
                struct tier **tier);
void disk_offer(struct tier *tier, const struct tier_offer *offer);
bool disk_save(struct tier *tier, const struct tier_offer *offer, uint64_t deadline_ns);
uint64_t disk_count_pages(struct tier *tier, const struct tier_name *name);
void disk_tick(struct tier *tier);
void disk_announce_stop(struct tier *tier);
void disk_lend(struct tier *tier, bool is_lent);

#endif
