/* Every raw figure of a mount at one moment. The stats files are made from two of these. */
#ifndef CREMAFS_FS_SAMPLE_H
#define CREMAFS_FS_SAMPLE_H

#include "pages/pages.h"

struct sample {
    uint64_t age_ns; /* of the mount */
    uint64_t totals[COUNTER_KINDS];
    struct histogram load_ns, write_ns;
    struct store_stats store;
};

#endif
