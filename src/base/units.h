/* Units of size and time, and the arithmetic that goes with them. */
#ifndef CREMAFS_BASE_UNITS_H
#define CREMAFS_BASE_UNITS_H

#include <stdint.h>

#define KIB UINT64_C(1024)
#define MIB (1024 * KIB)

#define MICROSECOND_NS UINT64_C(1000)
#define MILLISECOND_NS UINT64_C(1000000)
#define SECOND_NS UINT64_C(1000000000)
/* A century: longer than any mount lives, and still safe to add to a clock reading. */
#define FOREVER_NS (UINT64_C(36500) * 86400 * SECOND_NS)

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

#endif
