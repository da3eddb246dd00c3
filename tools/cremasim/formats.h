/* Reads the formats of traces that docs/cremasim.md describes. */
#ifndef CREMASIM_FORMATS_H
#define CREMASIM_FORMATS_H

#include "trace.h"

enum {
    MAX_LINE_BYTES = 8192
};

enum format {
    FORMAT_AUTO,
    FORMAT_KEYS,
    FORMAT_ARC,
    FORMAT_FIO,
    FORMAT_CREMAFS,
    FORMAT_COUNT
};

extern const char *const format_names[FORMAT_COUNT];

/*
 * `path` may be "-". A `page_bytes` of 0 means the recording's own, or else 4 KiB. Returns 0, or a
 * negative errno after printing the fault. The caller destroys the trace either way.
 */
int read_trace(const char *path, enum format format, uint64_t page_bytes, struct trace *trace);

#endif
