/* The work of one guess: a listing, a look-up, or the fetch of a file or of places in it. */
#ifndef CREMAFS_UPKEEP_PREFETCH_JOB_H
#define CREMAFS_UPKEEP_PREFETCH_JOB_H

#include "upkeep/upkeep.h"

/* One listing, or one guess at a name of a listing. */
struct prefetch {
    struct job job;
    struct list link; /* among those that are running */
    struct quota_path path;
    uint64_t started_ns;
    struct upkeep *upkeep;
    struct node *folder;
    struct caller caller;
    enum guess_kind kind;
    bool is_search;
    uint64_t bytes;      /* of a file, if they are known */
    uint64_t most_names; /* of a listing */
    char name[];         /* empty for a listing */
};

/* These need the tree's lock. The last releases it while it waits for the backing. */

/* What a guess of this kind would fetch of a file in the folder. */
struct footprint prefetch_parts(const struct upkeep *upkeep, enum guess_kind kind,
                                const struct node *folder, const char *name, uint64_t size);
bool prefetch_is_worthwhile(const struct upkeep *upkeep, enum guess_kind kind,
                            const struct node *node, const struct footprint *parts);
void prefetch_run(struct prefetch *prefetch);

#endif
