/*
 * The places that programs read in one file after another: headers, footers and indexes. A place is
 * known once two files in a row were read there, counting from their starts or from their ends.
 */
#ifndef CREMAFS_PREDICT_PLACES_H
#define CREMAFS_PREDICT_PLACES_H

#include "predict/extent.h"

#define LARGEST_PLACE_BYTES (256 * KIB)

enum {
    MOST_PLACES = 4
};

/* The first few parts of one file that were read. Ready when zeroed. */
struct footprint {
    unsigned count;
    struct byte_extent extents[MOST_PLACES];
};

enum anchor {
    ANCHOR_UNKNOWN,
    ANCHOR_START,
    ANCHOR_END
};

/* Ready when zeroed. */
struct places {
    uint64_t file_id, file_bytes; /* of the last file, in which the extents lie */
    unsigned count;
    struct read_place {
        struct byte_extent extent;
        enum anchor anchor;
        bool varies; /* from file to file */
    } all[MOST_PLACES];
};

void footprint_add(struct footprint *footprint, struct byte_extent read);
uint64_t footprint_bytes(const struct footprint *footprint);
void places_learn(struct places *places, const struct footprint *footprint, uint64_t file_id,
                  uint64_t file_bytes);
/* What will be read of a file of this size. */
struct footprint places_predict(const struct places *places, uint64_t file_bytes);

#endif
