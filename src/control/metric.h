/* One metric of the stats, and the three forms in which metrics are printed. */
#ifndef CREMAFS_CONTROL_METRIC_H
#define CREMAFS_CONTROL_METRIC_H

#include <stdio.h>

#include "base/counters.h"

enum stats_format {
    STATS_TEXT,
    STATS_JSON,
    STATS_METRICS
};

enum metric_kind {
    METRIC_TOTAL,     /* only grows: cremafs_KEY_total */
    METRIC_LEVEL,     /* cremafs_KEY */
    METRIC_FRACTION,  /* cremafs_KEY */
    METRIC_WORD,      /* cremafs_KEY_info{KEY="word"} 1 */
    METRIC_DIGEST,    /* a number that Prometheus is left to work out */
    METRIC_LATENCIES, /* cremafs_KEY, a histogram in seconds; only for Prometheus */
};

/* The strings are the program's own, and need no escaping. */
struct metric {
    const char *key;
    enum metric_kind kind;
    union {
        uint64_t number;
        double fraction;
        const char *word;
        const struct histogram *latencies_ns;
    };
    const char *help;
};

/* `mount_label` is for Prometheus, and may be "". */
void metrics_print(const struct metric *metrics, size_t count, enum stats_format format,
                   const char *mount_label, FILE *stream);

#endif
