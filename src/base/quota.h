/*
 * Shares out slots by path, so that no file or folder that hangs can take them all.
 *
 * A folder at depth d, with all that is below it, may hold 1/(d + 1) of the slots. So it always
 * leaves room to its siblings, and to the folders above. The file, folder or name that a call is
 * for may hold 1/32. The owner locks it.
 */
#ifndef CREMAFS_BASE_QUOTA_H
#define CREMAFS_BASE_QUOTA_H

#include <stdbool.h>

#include "base/index.h"

enum {
    QUOTA_DEPTH = 12
};

/* By any ids that tell files apart. All zero, it has no quota but the total. */
struct quota_path {
    uint32_t leaf;
    uint32_t folders[QUOTA_DEPTH]; /* from below the top down, until a 0 */
};

struct quota {
    unsigned slot_count;
    struct index holders;
};

int quota_init(struct quota *quota, unsigned slot_count);
void quota_free(struct quota *quota);
/* False if the leaf, or a folder on the way, holds its whole share. */
bool quota_allows(const struct quota *quota, const struct quota_path *path);
/* Returns false without memory. */
bool quota_charge(struct quota *quota, const struct quota_path *path);
void quota_release(struct quota *quota, const struct quota_path *path);
bool quota_path_has_folder(const struct quota_path *path, uint32_t id);

#endif
