/* Sizes and durations as people write them. Both allow a decimal fraction and any letter case. */
#ifndef CREMAFS_BASE_QUANTITY_H
#define CREMAFS_BASE_QUANTITY_H

#include <stdint.h>

#define MAX_SIZE_BYTES (UINT64_C(1) << 50)

/* Each gives -EINVAL for other text and -ERANGE for too much. */

/* Bytes, or K, M, G, T with or without B or iB, always powers of 1024. */
int parse_size(const char *text, uint64_t *bytes);
/* The same, or a percentage of `whole_bytes`, which is rounded down to whole MiB. */
int parse_share(const char *text, uint64_t whole_bytes, uint64_t *bytes);
/* Seconds, or ms, s, m, h, d, up to a century; or "forever". */
int parse_duration(const char *text, uint64_t *duration_ns);
/* The same for how long a page may live, where "off" and "forever" both give 0. */
int parse_lifetime(const char *text, uint64_t *lifetime_ns);

/* In the largest unit that leaves no fraction, so that parse_duration reads it back. */
struct duration_text {
    char text[32];
};
struct duration_text format_duration(uint64_t duration_ns);

#endif
