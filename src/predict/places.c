#include "predict/places.h"

#define CLOSE_BYTES (4 * KIB)
/* Added to a place that varies. It is a block of stdio and of tail. */
#define MARGIN_BYTES (8 * KIB)

void footprint_add(struct footprint *footprint, struct byte_extent read)
{
    for (unsigned i = 0; i < footprint->count; i++) {
        if (extents_are_close(footprint->extents[i], read, CLOSE_BYTES)) {
            footprint->extents[i] = extent_union(footprint->extents[i], read);
            return;
        }
    }
    if (footprint->count < MOST_PLACES)
        footprint->extents[footprint->count++] = read;
}

uint64_t footprint_bytes(const struct footprint *footprint)
{
    uint64_t bytes = 0;
    for (unsigned i = 0; i < footprint->count; i++)
        bytes += extent_bytes(footprint->extents[i]);
    return bytes;
}

/* Where one of the last file's places lies in a file of another size. */
static struct byte_extent locate(const struct places *places, struct byte_extent extent,
                                 enum anchor anchor, uint64_t margin_bytes, uint64_t file_bytes)
{
    int64_t shift = anchor == ANCHOR_END ? (int64_t)(file_bytes - places->file_bytes) : 0;
    struct byte_extent there =
        extent_within((int64_t)extent.start + shift, (int64_t)extent.end + shift, file_bytes);

    return (struct byte_extent){there.start - min_u64(there.start, margin_bytes),
                                min_u64(there.end + margin_bytes, file_bytes)};
}

static struct read_place recognise(const struct places *places, struct byte_extent read,
                                   uint64_t file_bytes)
{
    /* Both fit where the files are of one size. Then the nearer end is the likelier. */
    bool is_late = read.start > file_bytes - read.end;
    const enum anchor anchors[] = {is_late ? ANCHOR_END : ANCHOR_START,
                                   is_late ? ANCHOR_START : ANCHOR_END};

    for (size_t i = 0; i < COUNT_OF(anchors); i++) {
        for (const struct read_place *old = places->all; old < places->all + places->count; old++) {
            struct byte_extent there = locate(places, old->extent, anchors[i], 0, file_bytes);
            struct byte_extent both = extent_union(there, read);
            /* Or one long read would be expected of every later file. */
            bool is_alike = extent_bytes(both) <= 2 * extent_bytes(read) + MARGIN_BYTES &&
                            extent_bytes(both) <= LARGEST_PLACE_BYTES;
            if (extent_bytes(there) > 0 && extents_are_close(there, read, 0))
                return (struct read_place){is_alike ? both : read, anchors[i],
                                           there.start != read.start || there.end != read.end};
        }
    }
    return (struct read_place){.extent = read};
}

void places_learn(struct places *places, const struct footprint *footprint, uint64_t file_id,
                  uint64_t file_bytes)
{
    struct places learned = {.file_id = file_id, .file_bytes = file_bytes};

    if (file_id == places->file_id)
        return;
    for (unsigned i = 0; i < footprint->count; i++) {
        struct byte_extent read = footprint->extents[i];
        if (extent_bytes(read) <= LARGEST_PLACE_BYTES && read.end <= file_bytes)
            learned.all[learned.count++] = recognise(places, read, file_bytes);
    }
    *places = learned;
}

struct footprint places_predict(const struct places *places, uint64_t file_bytes)
{
    struct footprint predicted = {0};

    for (const struct read_place *place = places->all; place < places->all + places->count;
         place++) {
        struct byte_extent extent = locate(places, place->extent, place->anchor,
                                           place->varies ? MARGIN_BYTES : 0, file_bytes);
        if (place->anchor != ANCHOR_UNKNOWN && extent_bytes(extent) > 0)
            footprint_add(&predicted, extent);
    }
    return predicted;
}
