/*
 * Reads the rules file anew.
 *
 * The file may lie on a filesystem that hangs, so a thread of its own reads it, and the main thread
 * collects the result. A later reading goes ahead beside one that is stuck, and overrules it.
 */
#ifndef CREMAFS_DAEMON_RELOAD_H
#define CREMAFS_DAEMON_RELOAD_H

#include "base/list.h"
#include "rules/rules.h"

struct reading;

/* The main thread's own. */
struct reload {
    const char *path;
    struct list readings;
    struct reading *latest; /* the one whose result counts, or NULL */
    bool is_wanted;
    uint64_t awaited_until_ns; /* 0 unless somebody is waiting to hear how it went */
};

void reload_init(struct reload *reload, const char *path);
void reload_request(struct reload *reload);
/*
 * Never blocks, and logs each failure. Gives a reference to new rules, or NULL. Returns true once
 * for a run of requests, when the last has succeeded, failed or taken too long to wait for.
 */
bool reload_tick(struct reload *reload, struct rules **rules);
/* A reading that is stuck is left to end with the process. */
void reload_free(struct reload *reload);

#endif
