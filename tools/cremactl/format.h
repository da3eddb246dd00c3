/* Quantities as people read them. Each macro gives a string that lives to the end of its block. */
#ifndef CREMACTL_FORMAT_H
#define CREMACTL_FORMAT_H

#include <stdint.h>

enum {
    FORMAT_BYTES = 40,
    WIDEST_BAR = 64
};

#define SIZE(bytes) format_size(bytes, (char[FORMAT_BYTES]){0})     /* 1.5 MiB */
#define NUMBER(count) format_number(count, (char[FORMAT_BYTES]){0}) /* 1,234,567 */
#define FILES(count) format_files(count, (char[FORMAT_BYTES]){0})   /* 2 files */
#define TIME(ns) format_time(ns, (char[FORMAT_BYTES]){0})           /* 2.1 ms, 3 h 5 min */
#define PERCENT(part, whole)                                            \
    format_percent(part, whole, (char[FORMAT_BYTES]){0}) /* 99.9%, or - \
                                                          */
#define BAR(part, whole, columns) format_bar(part, whole, columns, (char[3 * WIDEST_BAR + 1]){0})

const char *format_size(uint64_t bytes, char *out);
const char *format_number(uint64_t count, char *out);
const char *format_files(uint64_t count, char *out);
const char *format_time(uint64_t duration_ns, char *out);
/* These two show none and all only when it is exactly so. */
const char *format_percent(uint64_t part, uint64_t whole, char *out);
const char *format_bar(uint64_t part, uint64_t whole, unsigned columns, char *out);

/* Rounds `part / whole` to a number of steps, but never to either end. 0 if `whole` is. */
unsigned share_in_steps(uint64_t part, uint64_t whole, unsigned steps);

#endif
