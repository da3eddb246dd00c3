/* A name in a directory. It leads to a node, or says that there is none. */
#ifndef CREMAFS_META_DENTRY_H
#define CREMAFS_META_DENTRY_H

#include "base/index.h"
#include "base/list.h"

/* Why a name was looked up ahead. A restart passes these on by number. */
enum name_guess {
    NOT_GUESSED,
    GUESSED_BY_SCAN,
    GUESSED_BY_SEARCH
};

/* Guarded by the tree's lock. */
struct dentry {
    struct index_link by_name;
    struct list age_link, name_link;
    struct node *parent;
    struct node *node; /* NULL for a missing name */
    uint64_t checked_ns;
    uint16_t used_tick; /* see aging.h, as for the next */
    uint8_t segment : 2;
    bool is_refreshing : 1;
    bool is_leaving : 1; /* it goes as soon as the kernel forgets its node */
    uint8_t guess : 2;   /* until a program comes for it */
    char name[];
};

#endif
