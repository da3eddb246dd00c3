/* Spreading numbers over 64 bits, to choose a fair sample of them. */
#ifndef CREMAFS_BASE_MIX_H
#define CREMAFS_BASE_MIX_H

#include <stdint.h>

/* Any run of its multiples is spread almost evenly. */
#define GOLDEN_RATIO UINT64_C(0x9e3779b97f4a7c15)

/* SplitMix64's finalizer. */
static inline uint64_t mix(uint64_t value)
{
    value = (value ^ value >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ value >> 27) * UINT64_C(0x94d049bb133111eb);
    return value ^ value >> 31;
}

#endif
