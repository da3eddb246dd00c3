/*
 * slowfs: a passthrough filesystem that stands in for a slow or sick server.
 *
 * Each call has a thread of its own, which sleeps through the latency and any stall, so calls
 * overlap as they do on a network. Unless told otherwise the kernel caches nothing, so the counts
 * are exactly what a client asked for. docs/testing.md is the manual.
 */
#ifndef SLOWFS_H
#define SLOWFS_H

#include "disguise.h"
#include "faults.h"
#include "locks.h"
#include "nodes.h"

struct slowfs {
    struct nodes nodes;
    struct faults faults;
    struct disguise disguise;
    struct locks locks;
    double attr_timeout_s; /* how long the kernel may keep names and attributes */
    int page_cache;        /* the kernel may keep file data until the next open */
    bool as_caller;        /* calls without an open file run with their caller's credentials */
    bool root_squash;      /* and root's as nobody */
};

#endif
