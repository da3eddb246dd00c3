/*
 * Which page lies in which slot: the disk tier's index in memory. The caller locks.
 *
 * For each slot it takes 24 bytes, 2 in a chained hash table, and 12 in the table of files, which
 * is as long as it must be if every file has one page. That table lets a whole file be found
 * absent, counted or hidden in one step.
 */
#ifndef CREMAFS_TIER_DISK_CATALOG_H
#define CREMAFS_TIER_DISK_CATALOG_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define NO_SEGMENT UINT32_MAX
enum {
    PAGE_NUMBER_BITS = 29,
    USES_BITS = 3,
    MAX_USES = (1 << USES_BITS) - 1
};

/* All that is known of a stored page, as its summary has it. */
struct page_record {
    uint64_t file_hash; /* never 0 */
    uint64_t checksum;
    uint32_t page, uses;
    uint32_t loaded_wall_s;
};

struct disk_slot {
    uint64_t checksum;
    uint32_t file; /* its place in the table of files; 0 if the slot is empty */
    uint32_t page : PAGE_NUMBER_BITS;
    uint32_t uses : USES_BITS; /* 1 or more; set by catalog_set_uses */
    uint32_t loaded_wall_s;
    uint32_t next; /* in its hash chain: a slot's number plus 1, or 0 */
};

struct disk_segment {
    uint16_t uses;   /* of all its pages, so 0 if it has none */
    uint16_t epoch;  /* in which the policy last aged it */
    bool is_claimed; /* a buffer is being filled or written for it */
    bool is_dirty;
};

/* Holds each segment once at most. */
struct segment_stack {
    uint32_t *numbers;
    uint32_t count;
};

struct catalog {
    uint32_t segment_count, segment_pages, slot_count, chain_count;
    struct disk_slot *slots;
    uint32_t *chains;
    uint64_t *file_hashes; /* 0: unused or hidden */
    uint32_t *file_pages;
    struct disk_segment *segments;
    struct segment_stack vacant, dirty; /* a vacant segment is empty and unclaimed */
    uint64_t stored_pages, hidden_pages;
    size_t footprint_bytes;
};

/* Every segment starts out claimed. */
int catalog_init(struct catalog *catalog, uint32_t segment_count, uint32_t segment_pages);
/* Also after a failed catalog_init. */
void catalog_free(struct catalog *catalog);

/* Returns the file's place, or 0 if none of its pages is stored. */
uint32_t catalog_find_file(const struct catalog *catalog, uint64_t file_hash);
/* Returns NULL if the page is not stored. */
struct disk_slot *catalog_find(const struct catalog *catalog, uint32_t file, uint64_t page);
/* Fills an empty slot of a claimed segment. Returns false if the table of files has no room. */
bool catalog_add(struct catalog *catalog, struct disk_slot *slot, const struct page_record *record);
/* Returns false for a slot that is empty, or whose file is hidden. */
bool catalog_describe(const struct catalog *catalog, const struct disk_slot *slot,
                      struct page_record *record);
void catalog_set_uses(struct catalog *catalog, struct disk_slot *slot, unsigned uses);
void catalog_remove(struct catalog *catalog, struct disk_slot *slot);
void catalog_clear_segment(struct catalog *catalog, uint32_t segment);

/* Makes a file's pages unfindable at once. Their slots stay taken until they are swept. */
void catalog_hide_file(struct catalog *catalog, uint32_t file);
void catalog_sweep(struct catalog *catalog, uint32_t segment);

void catalog_mark_dirty(struct catalog *catalog, uint32_t segment);
/* Both return NO_SEGMENT if there is none. */
uint32_t catalog_take_dirty(struct catalog *catalog);
uint32_t catalog_claim_vacant(struct catalog *catalog);
/* Claims a segment that has pages, and removes them. */
void catalog_claim_used(struct catalog *catalog, uint32_t segment);
void catalog_end_claim(struct catalog *catalog, uint32_t segment);

static inline struct disk_slot *catalog_first_slot(const struct catalog *catalog, uint32_t segment)
{
    return &catalog->slots[(size_t)segment * catalog->segment_pages];
}

static inline uint32_t catalog_segment_of(const struct catalog *catalog,
                                          const struct disk_slot *slot)
{
    return (uint32_t)(slot - catalog->slots) / catalog->segment_pages;
}

#endif
