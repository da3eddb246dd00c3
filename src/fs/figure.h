/* One figure of the stats, and the three forms in which figures are printed. */
#ifndef CREMAFS_FS_FIGURE_H
#define CREMAFS_FS_FIGURE_H

#include <stdio.h>

#include "base/counters.h"

enum stats_format {
    STATS_TEXT,
    STATS_JSON,
    STATS_METRICS
};

enum figure_kind {
    FIGURE_TOTAL,     /* only grows: cremafs_KEY_total */
    FIGURE_LEVEL,     /* cremafs_KEY */
    FIGURE_FRACTION,  /* cremafs_KEY */
    FIGURE_WORD,      /* cremafs_KEY_info{KEY="word"} 1 */
    FIGURE_DIGEST,    /* a number that metrics leave to the scraper to work out */
    FIGURE_LATENCIES, /* cremafs_KEY, a histogram in seconds; only in metrics */
};

/* The strings are the program's own, and need no escaping. */
struct figure {
    const char *key;
    enum figure_kind kind;
    union {
        uint64_t number;
        double fraction;
        const char *word;
        const struct histogram *latencies_ns;
    };
    const char *help;
};

/* `mount_label` is for metrics, and may be "". */
void figures_print(const struct figure *figures, size_t count, enum stats_format format,
                   const char *mount_label, FILE *stream);

#endif
