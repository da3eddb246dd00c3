#include "tier/disk/format.h"

#include <endian.h>
#include <string.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

/* Left for the label, the folder, the files' last blocks and their extent trees. */
#define RESERVED_BYTES (64 * KIB)
enum {
    RESERVED_SHARE = 4096
};

_Static_assert(sizeof(struct label) == 64 && sizeof(struct summary_record) == 24,
               "the format has no padding");

static uint64_t label_checksum(const struct label *label)
{
    return htole64(XXH3_64bits(label, offsetof(struct label, checksum)));
}

struct label label_make(const struct tier_naming *naming)
{
    struct label label = {
        .magic = "cremafs disk\n",
        .version = htole32(FORMAT_VERSION),
        .page_bytes = htole32(naming->page_bytes),
    };
    memcpy(label.backing, naming->keys[TIER_DISK], sizeof(label.backing));
    label.checksum = label_checksum(&label);
    return label;
}

enum label_match label_compare(const struct label *found, const struct label *wanted)
{
    if (found->checksum != label_checksum(found) ||
        memcmp(found->magic, wanted->magic, sizeof(found->magic)) != 0)
        return LABEL_DAMAGED;
    if (found->version != wanted->version)
        return LABEL_OTHER_VERSION;
    if (memcmp(found->backing, wanted->backing, sizeof(found->backing)) != 0)
        return LABEL_OTHER_BACKING;
    return found->page_bytes == wanted->page_bytes ? LABEL_FITS : LABEL_OTHER_PAGE_SIZE;
}

size_t summary_bytes(uint32_t segment_pages)
{
    return offsetof(struct summary, records) + segment_pages * sizeof(struct summary_record);
}

static uint64_t summary_checksum(const struct summary *summary, const struct catalog *catalog,
                                 uint32_t segment)
{
    return htole64(XXH3_64bits_withSeed(
        summary->records, catalog->segment_pages * sizeof(struct summary_record), segment));
}

void summary_make(struct summary *summary, const struct catalog *catalog, uint32_t segment,
                  uint32_t page_count)
{
    const struct disk_slot *slots = catalog_first_slot(catalog, segment);
    memset(summary, 0, summary_bytes(catalog->segment_pages));
    for (uint32_t place = 0; place < page_count; place++) {
        struct page_record record;
        if (catalog_describe(catalog, &slots[place], &record))
            summary->records[place] = (struct summary_record){
                .file_hash = htole64(record.file_hash),
                .checksum = htole64(record.checksum),
                .page_and_uses = htole32(record.page | record.uses << PAGE_NUMBER_BITS),
                .loaded_wall_s = htole32(record.loaded_wall_s),
            };
    }
    summary->checksum = summary_checksum(summary, catalog, segment);
}

/* After a kill, two summaries can list one page. */
static void add_if_newest(struct catalog *catalog, struct disk_slot *slot,
                          const struct page_record *record)
{
    struct disk_slot *duplicate =
        catalog_find(catalog, catalog_find_file(catalog, record->file_hash), record->page);
    if (duplicate && duplicate->loaded_wall_s <= record->loaded_wall_s) {
        catalog_remove(catalog, duplicate);
        duplicate = NULL;
    }
    /* A record left out of the catalog could never be invalidated, so rewrite the summary. */
    if (duplicate || !catalog_add(catalog, slot, record))
        catalog_mark_dirty(catalog, catalog_segment_of(catalog, slot));
}

bool summary_apply(const struct summary *summary, struct catalog *catalog, uint32_t segment)
{
    static const struct summary never_written;
    if (summary->checksum != summary_checksum(summary, catalog, segment))
        return memcmp(summary, &never_written, summary_bytes(catalog->segment_pages)) == 0;

    struct disk_slot *slots = catalog_first_slot(catalog, segment);
    for (uint32_t place = 0; place < catalog->segment_pages; place++) {
        const struct summary_record *stored = &summary->records[place];
        struct page_record record = {
            .file_hash = le64toh(stored->file_hash),
            .checksum = le64toh(stored->checksum),
            .page = le32toh(stored->page_and_uses) % (1U << PAGE_NUMBER_BITS),
            .uses = le32toh(stored->page_and_uses) >> PAGE_NUMBER_BITS,
            .loaded_wall_s = le32toh(stored->loaded_wall_s),
        };
        if (record.file_hash)
            add_if_newest(catalog, &slots[place], &record);
    }
    return true;
}

uint32_t format_segment_count(uint64_t disk_bytes, uint32_t segment_pages)
{
    uint64_t usable_bytes = disk_bytes - RESERVED_BYTES - disk_bytes / RESERVED_SHARE;
    return usable_bytes / (SEGMENT_BYTES + summary_bytes(segment_pages));
}

uint64_t format_file_hash(const struct tier_name *name)
{
    uint64_t hash;
    memcpy(&hash, name->digests[TIER_DISK], sizeof(hash));
    return le64toh(hash) | 1;
}

uint64_t format_page_checksum(const struct tier_name *name, uint64_t page, const char *data,
                              size_t bytes)
{
    return XXH3_64bits(data, bytes) ^
           XXH3_64bits_withSeed(name->digests[TIER_DISK], TIER_DIGEST_BYTES, page);
}
