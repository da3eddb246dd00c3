/*
 * The layout is a count, that many records, that many heads of hash chains, then the names, each
 * ended by a NUL. A chain is linked by positions plus one.
 */
#include "meta/listing.h"

#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/fold.h"

enum {
    POSITION_BITS = 27
};

struct listing_record {
    uint64_t inode;
    uint32_t name_offset;
    uint32_t next : POSITION_BITS, type : 4, is_renewed : 1;
};

struct listing_layout {
    uint64_t count;
    struct listing_record records[];
};

static int append(struct listing_buffer *buffer, const void *bytes, size_t size)
{
    if (!buffer->bytes || buffer->size + size > buffer->capacity) {
        size_t capacity = 2 * buffer->capacity + size;
        char *grown = realloc(buffer->bytes, capacity);
        if (!grown)
            return -ENOMEM;
        buffer->bytes = grown;
        buffer->capacity = capacity;
    }
    memcpy(buffer->bytes + buffer->size, bytes, size);
    buffer->size += size;
    return 0;
}

int listing_add(struct listing_builder *builder, const struct listed *listed)
{
    struct listing_record record = {listed->inode, builder->names.size,
                                    .type = IFTODT(listed->type), .is_renewed = listed->is_renewed};
    if (builder->names.size > UINT32_MAX ||
        (builder->records.size / sizeof(record) + 1) >> POSITION_BITS)
        return -EOVERFLOW;
    int error = append(&builder->names, listed->name, strlen(listed->name) + 1);
    return error ? error : append(&builder->records, &record, sizeof(record));
}

static uint32_t *heads_of(const struct listing_layout *layout)
{
    return (uint32_t *)&layout->records[layout->count];
}

static char *names_of(const struct listing_layout *layout)
{
    return (char *)(heads_of(layout) + layout->count);
}

static uint32_t *head_for(const struct listing_layout *layout, const char *name)
{
    return &heads_of(layout)[fold_hash(name, 0) % layout->count];
}

static void link_chains(struct listing_layout *layout)
{
    memset(heads_of(layout), 0, layout->count * sizeof(uint32_t));
    for (uint32_t position = 0; position < layout->count; position++) {
        uint32_t *head = head_for(layout, names_of(layout) + layout->records[position].name_offset);
        layout->records[position].next = *head;
        *head = position + 1;
    }
}

struct attribute *listing_finish(struct listing_builder *builder, uint64_t asked_ns)
{
    const struct listing_buffer *records = &builder->records, *names = &builder->names;
    uint64_t count = records->size / sizeof(struct listing_record);
    size_t size =
        sizeof(struct listing_layout) + records->size + count * sizeof(uint32_t) + names->size;
    struct attribute *listing = attribute_create(ATTRIBUTE_LISTING, "", size, asked_ns);
    if (listing) {
        struct listing_layout *layout = (struct listing_layout *)listing->data;
        layout->count = count;
        if (layout->count > 0) {
            memcpy(layout->records, records->bytes, records->size);
            memcpy(names_of(layout), names->bytes, names->size);
            link_chains(layout);
        }
    }
    free(records->bytes);
    free(names->bytes);
    return listing;
}

uint64_t listing_count(const struct attribute *listing)
{
    return ((const struct listing_layout *)listing->data)->count;
}

bool listing_get(const struct attribute *listing, uint64_t position, struct listed *listed)
{
    const struct listing_layout *layout = (const struct listing_layout *)listing->data;
    if (position >= layout->count)
        return false;
    const struct listing_record *record = &layout->records[position];
    *listed = (struct listed){
        .inode = record->inode,
        .type = DTTOIF(record->type),
        .name = names_of(layout) + record->name_offset,
        .is_renewed = record->is_renewed,
    };
    return true;
}

bool listing_find(const struct attribute *listing, const char *name, uint64_t *position,
                  struct listed *listed)
{
    const struct listing_layout *layout = (const struct listing_layout *)listing->data;
    uint32_t found = 0;

    for (uint32_t link = layout->count ? *head_for(layout, name) : 0; link;
         link = layout->records[link - 1].next) {
        const char *other = names_of(layout) + layout->records[link - 1].name_offset;
        if (strcmp(other, name) == 0 || (!found && fold_hash(other, 0) == fold_hash(name, 0)))
            found = link;
    }
    *position = found - 1;
    return found && listing_get(listing, *position, listed);
}

uint64_t listing_digest(const struct attribute *listing)
{
    const char *names = names_of((const struct listing_layout *)listing->data);
    return XXH3_64bits(names, listing->data + listing->size - names) | 1;
}

bool listed_is_dot(const struct listed *listed)
{
    return strcmp(listed->name, ".") == 0 || strcmp(listed->name, "..") == 0;
}
