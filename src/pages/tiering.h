/*
 * A file's dealings with the tiers below memory.
 *
 * They know a version of a file by a name, made from its path and stamps. A file has one from when
 * it is opened by that path until it changes, and without one it bypasses the tiers. Only pages
 * that are not racy, and are newer than our last change, go down.
 */
#ifndef CREMAFS_PAGES_TIERING_H
#define CREMAFS_PAGES_TIERING_H

#include "pages/state.h"

/* Changed under the file's lock and the residency lock together, so either lets one read it. */
struct file_naming {
    struct tier_name name;
    bool is_current;
    bool is_invalid;     /* we changed the file under this name */
    uint64_t changed_ns; /* when our last change before it ended, or 0 */
};

void tiering_drop_name(struct file *file);
/* Also tells the tiers. `is_own_change`: we are about to change the file. */
void tiering_end_version(struct file *file, bool is_own_change);
/*
 * Asks the tiers for a new fill's pages. Returns true if `done` will be called, without the lock,
 * as it ends. Either way, the fill's missing_first and missing_end then bound what is left.
 * `overdue` is as in struct tier_fetch.
 */
bool tiering_fetch(struct fill *fill, void (*done)(struct fill *fill),
                   void (*overdue)(struct fill *fill));
/* On the disk. It takes the file's lock. */
bool tiering_has_whole_file(struct file *file);
/* For a fill that the backing has answered in full, before any page has left it. */
void tiering_publish(struct fill *fill);

/* Puts a finished read's pages on the disk, past admission. Blocks. */
void tiering_save_read(const struct read *read);
/* The cache's on_delete. */
int tiering_on_delete(void *store, const void *key, size_t key_size, void *page,
                      enum crema_cause cause);

#endif
