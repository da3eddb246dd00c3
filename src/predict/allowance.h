/*
 * How many bytes may be fetched of files that nobody has opened, for each kind of name. Only
 * reading files of a kind raises it, so the pictures beside the labels that a program reads stay
 * where they are.
 */
#ifndef CREMAFS_PREDICT_ALLOWANCE_H
#define CREMAFS_PREDICT_ALLOWANCE_H

#include <stdbool.h>

#include "base/units.h"

enum {
    ALLOWANCE_SLOTS = 256,
    ALLOWANCE_WAYS = 4
};

/* Ready when zeroed. The owner locks it. */
struct allowances {
    uint64_t turn;
    struct allowance {
        uint32_t kind;
        uint64_t used_turn; /* 0 while it is empty */
        uint64_t bytes, last_wanted_bytes;
    } slots[ALLOWANCE_SLOTS];
};

void allowance_earn(struct allowances *allowances, uint32_t kind, uint64_t read_bytes);
/* 0 bytes stand for a file whose size is not known yet, and is taken to be that of the last. */
bool allowance_covers(struct allowances *allowances, uint32_t kind, uint64_t bytes);
/* Returns false, and takes nothing, unless it covers them. */
bool allowance_spend(struct allowances *allowances, uint32_t kind, uint64_t bytes);

#endif
