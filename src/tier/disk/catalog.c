#include "tier/disk/catalog.h"

#include <errno.h>
#include <stdlib.h>

#include "base/mix.h"
#include "base/units.h"

/* A file lies within this many places of where its hash points. Places never move. */
enum {
    FILE_WINDOW = 32
};

static void *allocate(struct catalog *catalog, size_t count, size_t size)
{
    catalog->footprint_bytes += count * size;
    return calloc(count, size);
}

int catalog_init(struct catalog *catalog, uint32_t segment_count, uint32_t segment_pages)
{
    uint32_t slot_count = segment_count * segment_pages;
    size_t file_places = (size_t)slot_count + FILE_WINDOW;
    *catalog = (struct catalog){
        .segment_count = segment_count,
        .segment_pages = segment_pages,
        .slot_count = slot_count,
        .chain_count = slot_count / 2 | 1,
    };
    catalog->slots = allocate(catalog, slot_count, sizeof(struct disk_slot));
    catalog->chains = allocate(catalog, catalog->chain_count, sizeof(uint32_t));
    catalog->file_hashes = allocate(catalog, file_places, sizeof(uint64_t));
    catalog->file_pages = allocate(catalog, file_places, sizeof(uint32_t));
    catalog->segments = allocate(catalog, segment_count, sizeof(struct disk_segment));
    catalog->vacant.numbers = allocate(catalog, segment_count, sizeof(uint32_t));
    catalog->dirty.numbers = allocate(catalog, segment_count, sizeof(uint32_t));
    if (!catalog->slots || !catalog->chains || !catalog->file_hashes || !catalog->file_pages ||
        !catalog->segments || !catalog->vacant.numbers || !catalog->dirty.numbers)
        return -ENOMEM;
    for (uint32_t segment = 0; segment < segment_count; segment++)
        catalog->segments[segment].is_claimed = true;
    return 0;
}

void catalog_free(struct catalog *catalog)
{
    free(catalog->slots);
    free(catalog->chains);
    free(catalog->file_hashes);
    free(catalog->file_pages);
    free(catalog->segments);
    free(catalog->vacant.numbers);
    free(catalog->dirty.numbers);
}

static void push(struct segment_stack *stack, uint32_t segment)
{
    stack->numbers[stack->count++] = segment;
}

static uint32_t pop(struct segment_stack *stack)
{
    return stack->count ? stack->numbers[--stack->count] : NO_SEGMENT;
}

static uint32_t window_of(const struct catalog *catalog, uint64_t file_hash)
{
    return 1 + (uint32_t)((file_hash >> 32) * catalog->slot_count >> 32);
}

uint32_t catalog_find_file(const struct catalog *catalog, uint64_t file_hash)
{
    uint32_t first = window_of(catalog, file_hash);
    for (uint32_t file = first; file < first + FILE_WINDOW; file++)
        if (catalog->file_hashes[file] == file_hash)
            return file;
    return 0;
}

static uint32_t place_file(struct catalog *catalog, uint64_t file_hash)
{
    uint32_t file = catalog_find_file(catalog, file_hash);
    uint32_t first = window_of(catalog, file_hash);
    for (uint32_t place = first; !file && place < first + FILE_WINDOW; place++)
        if (catalog->file_pages[place] == 0)
            file = place;
    if (file)
        catalog->file_hashes[file] = file_hash;
    return file;
}

/* A file's pages have neighbouring chains, which spares a run most of its cache misses. */
static uint32_t *chain_of(const struct catalog *catalog, uint32_t file, uint64_t page)
{
    return &catalog->chains[((file * GOLDEN_RATIO >> 32) + page) % catalog->chain_count];
}

struct disk_slot *catalog_find(const struct catalog *catalog, uint32_t file, uint64_t page)
{
    for (uint32_t link = file ? *chain_of(catalog, file, page) : 0; link;) {
        struct disk_slot *slot = &catalog->slots[link - 1];
        if (slot->file == file && slot->page == page)
            return slot;
        link = slot->next;
    }
    return NULL;
}

void catalog_set_uses(struct catalog *catalog, struct disk_slot *slot, unsigned uses)
{
    struct disk_segment *segment = &catalog->segments[catalog_segment_of(catalog, slot)];
    segment->uses -= slot->uses;
    slot->uses = min_u64(max_u64(uses, 1), MAX_USES);
    segment->uses += slot->uses;
}

bool catalog_add(struct catalog *catalog, struct disk_slot *slot, const struct page_record *record)
{
    uint32_t file = place_file(catalog, record->file_hash);
    if (!file)
        return false;
    uint32_t *chain = chain_of(catalog, file, record->page);
    *slot = (struct disk_slot){
        .checksum = record->checksum,
        .file = file,
        .page = record->page,
        .loaded_wall_s = record->loaded_wall_s,
        .next = *chain,
    };
    *chain = slot - catalog->slots + 1;
    catalog_set_uses(catalog, slot, record->uses);
    catalog->file_pages[file]++;
    catalog->stored_pages++;
    return true;
}

bool catalog_describe(const struct catalog *catalog, const struct disk_slot *slot,
                      struct page_record *record)
{
    *record = (struct page_record){
        .file_hash = catalog->file_hashes[slot->file],
        .checksum = slot->checksum,
        .page = slot->page,
        .uses = slot->uses,
        .loaded_wall_s = slot->loaded_wall_s,
    };
    return record->file_hash != 0;
}

static void vacate_if_unused(struct catalog *catalog, uint32_t segment)
{
    if (catalog->segments[segment].uses == 0 && !catalog->segments[segment].is_claimed)
        push(&catalog->vacant, segment);
}

void catalog_remove(struct catalog *catalog, struct disk_slot *slot)
{
    uint32_t *link = chain_of(catalog, slot->file, slot->page);
    while (&catalog->slots[*link - 1] != slot)
        link = &catalog->slots[*link - 1].next;
    *link = slot->next;

    if (catalog->file_hashes[slot->file])
        catalog->stored_pages--;
    else
        catalog->hidden_pages--;
    if (--catalog->file_pages[slot->file] == 0)
        catalog->file_hashes[slot->file] = 0;

    uint32_t segment = catalog_segment_of(catalog, slot);
    catalog->segments[segment].uses -= slot->uses;
    *slot = (struct disk_slot){0};
    catalog_mark_dirty(catalog, segment);
    vacate_if_unused(catalog, segment);
}

void catalog_clear_segment(struct catalog *catalog, uint32_t segment)
{
    struct disk_slot *first = catalog_first_slot(catalog, segment);
    for (struct disk_slot *slot = first; slot < first + catalog->segment_pages; slot++)
        if (slot->file)
            catalog_remove(catalog, slot);
}

void catalog_hide_file(struct catalog *catalog, uint32_t file)
{
    catalog->file_hashes[file] = 0;
    catalog->stored_pages -= catalog->file_pages[file];
    catalog->hidden_pages += catalog->file_pages[file];
}

void catalog_sweep(struct catalog *catalog, uint32_t segment)
{
    if (catalog->segments[segment].uses == 0)
        return;
    struct disk_slot *first = catalog_first_slot(catalog, segment);
    for (struct disk_slot *slot = first; slot < first + catalog->segment_pages; slot++)
        if (slot->file && !catalog->file_hashes[slot->file])
            catalog_remove(catalog, slot);
}

void catalog_mark_dirty(struct catalog *catalog, uint32_t segment)
{
    if (!catalog->segments[segment].is_dirty)
        push(&catalog->dirty, segment);
    catalog->segments[segment].is_dirty = true;
}

uint32_t catalog_take_dirty(struct catalog *catalog)
{
    uint32_t segment = pop(&catalog->dirty);
    if (segment != NO_SEGMENT)
        catalog->segments[segment].is_dirty = false;
    return segment;
}

uint32_t catalog_claim_vacant(struct catalog *catalog)
{
    uint32_t segment = pop(&catalog->vacant);
    if (segment != NO_SEGMENT)
        catalog->segments[segment].is_claimed = true;
    return segment;
}

void catalog_claim_used(struct catalog *catalog, uint32_t segment)
{
    catalog->segments[segment].is_claimed = true;
    catalog_clear_segment(catalog, segment);
}

void catalog_end_claim(struct catalog *catalog, uint32_t segment)
{
    catalog->segments[segment].is_claimed = false;
    vacate_if_unused(catalog, segment);
}
