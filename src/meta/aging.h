/*
 * Chooses the names to give up when metadata is over its budget, so that a walk of a larger tree
 * keeps the part that fits.
 *
 * New names enter a small LRU window, and once the rest is full they leave from there as ghosts. A
 * name that comes back displaces another only if that has been idle since before the ghost's last
 * use. The kernel's hits never reach us, so idleness counts only on the inactive list, whose names
 * the kernel has been told to ask for again.
 */
#ifndef CREMAFS_META_AGING_H
#define CREMAFS_META_AGING_H

#include "cache/ghosts.h"
#include "meta/dentry.h"

enum name_segment {
    NAMES_WINDOW,
    NAMES_ACTIVE,
    NAMES_INACTIVE,
    NAMES_LEAVING, /* evicted, but the kernel has yet to forget them */
    NAME_SEGMENTS
};

/* Guarded by the tree's lock. */
struct aging {
    struct list segments[NAME_SEGMENTS]; /* least recently used first */
    uint64_t counts[NAME_SEGMENTS];
    struct ghosts ghosts;   /* none before the first eviction */
    uint64_t refused_count; /* of returning names, since the inactive list was last filled */
    uint64_t added_count;   /* since the last tick */
    unsigned tick;          /* moves 64 times while as many names are added as are held */
};

void aging_init(struct aging *aging);
void aging_free(struct aging *aging);
uint64_t aging_ghost_bytes(const struct aging *aging);
uint64_t aging_window_names(const struct aging *aging);

/* `hash` is the same whenever the name has this path. It is needed only once there are ghosts. */
void aging_add(struct aging *aging, struct dentry *entry, uint64_t hash);
void aging_use(struct aging *aging, struct dentry *entry);
void aging_remove(struct aging *aging, struct dentry *entry);
/* Puts an added name last in the segment where another daemon had it. */
void aging_restore(struct aging *aging, struct dentry *entry, enum name_segment segment,
                   unsigned used_tick);

/* Both give NULL if there is none. The first leaves out the window. */
struct dentry *aging_oldest_admitted(const struct aging *aging);
struct dentry *aging_victim(const struct aging *aging);
void aging_evict(struct aging *aging, struct dentry *entry, uint64_t hash);
/* For a victim that cannot go. */
void aging_spare(struct aging *aging, struct dentry *entry);
/* Spares the names that the kernel has kept for a while, or all that it has. */
void aging_recall_leaving(struct aging *aging, bool all);
/* After evicting: admits what the window has too much. */
void aging_balance(struct aging *aging);
/* Makes a name inactive, or returns NULL if there are enough. End the kernel's lease on it. */
struct dentry *aging_deactivate(struct aging *aging);

#endif
