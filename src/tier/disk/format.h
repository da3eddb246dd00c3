/* The bytes of the disk tier's files, as docs/disk-format.md gives them. */
#ifndef CREMAFS_TIER_DISK_FORMAT_H
#define CREMAFS_TIER_DISK_FORMAT_H

#include "tier/disk/catalog.h"
#include "tier/naming.h"

#define SEGMENT_BYTES MIB
#define BLOCK_BYTES (4 * KIB) /* the smallest page, and what O_DIRECT needs things aligned to */
enum {
    FORMAT_VERSION = 1,
    MAX_SEGMENT_PAGES = SEGMENT_BYTES / BLOCK_BYTES
};

/* In these three, every number is little-endian. */

struct label {
    char magic[16];
    uint32_t version;
    uint32_t page_bytes;
    uint8_t backing[NAMING_KEY_BYTES];
    uint64_t checksum;
};

struct summary_record {
    uint64_t file_hash, checksum;
    uint32_t page_and_uses, loaded_wall_s;
};

/* Only as many records as a segment has slots are stored. */
struct summary {
    uint64_t checksum;
    struct summary_record records[MAX_SEGMENT_PAGES];
};

enum label_match {
    LABEL_FITS,
    LABEL_DAMAGED,
    LABEL_OTHER_VERSION,
    LABEL_OTHER_BACKING,
    LABEL_OTHER_PAGE_SIZE
};

struct label label_make(const struct tier_naming *naming);
enum label_match label_compare(const struct label *found, const struct label *wanted);

size_t summary_bytes(uint32_t segment_pages);
/* Describes the segment's first `page_count` slots, and the others as empty. */
void summary_make(struct summary *summary, const struct catalog *catalog, uint32_t segment,
                  uint32_t page_count);
/* Enters a claimed, empty segment's pages. Returns false, and enters none, if it is damaged. */
bool summary_apply(const struct summary *summary, struct catalog *catalog, uint32_t segment);

/* How many segments fit, with their summaries and the filesystem's own blocks. */
uint32_t format_segment_count(uint64_t disk_bytes, uint32_t segment_pages);
uint64_t format_file_hash(const struct tier_name *name);
uint64_t format_page_checksum(const struct tier_name *name, uint64_t page, const char *data,
                              size_t bytes);

#endif
