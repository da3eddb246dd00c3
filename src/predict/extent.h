/* A range of a file's bytes. */
#ifndef CREMAFS_PREDICT_EXTENT_H
#define CREMAFS_PREDICT_EXTENT_H

#include <stdbool.h>
#include <stddef.h>

#include "base/units.h"

struct byte_extent {
    uint64_t start, end;
};

static inline uint64_t extent_bytes(struct byte_extent extent)
{
    return extent.end - extent.start;
}

static inline struct byte_extent extent_union(struct byte_extent a, struct byte_extent b)
{
    return (struct byte_extent){min_u64(a.start, b.start), max_u64(a.end, b.end)};
}

/* Whether they overlap, or fewer than `gap_bytes` lie between them. */
static inline bool extents_are_close(struct byte_extent a, struct byte_extent b, uint64_t gap_bytes)
{
    return a.start < b.end + gap_bytes && b.start < a.end + gap_bytes;
}

/* Cut to the file, so it may be empty. */
static inline struct byte_extent extent_within(int64_t start, int64_t end, uint64_t file_bytes)
{
    return (struct byte_extent){min_u64(start < 0 ? 0 : start, file_bytes),
                                min_u64(end < 0 ? 0 : end, file_bytes)};
}

#endif
