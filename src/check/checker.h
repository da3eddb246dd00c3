/* What this folder's modules share. They ask the backing, and keep the cache in step with it. */
#ifndef CREMAFS_CHECK_CHECKER_H
#define CREMAFS_CHECK_CHECKER_H

#include "open/handle.h"
#include "resolve/resolve.h"

struct checker {
    struct tree *tree;
    struct kernel *kernel;
    struct open_files *files;
    struct resolver *resolver;
    struct backing *backing;
    struct counters *counters;
    struct plugin *plugin; /* or NULL */
    bool serve_stale;

    /* Of apply_rules.c; guarded by the tree's lock. */
    unsigned wanted_sweeps;
    bool has_refused_pin;
    struct job sweep_job;
};

/* Whether to answer from expired knowledge after this error. Counts it if so. */
static inline bool may_serve_stale(struct checker *checker, int error)
{
    bool may = checker->serve_stale && backing_is_outage(error);
    count(checker->counters, COUNT_STALE_ANSWERS, may);
    return may;
}

#endif
