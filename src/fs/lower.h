/* What the tiers below memory need from this layer, which alone knows paths. */
#ifndef CREMAFS_FS_LOWER_H
#define CREMAFS_FS_LOWER_H

#include "fs/contents.h"

/* All need the tree's lock, and do nothing on a mount without tiers. */

/* The file has just been reached by its path, so the tiers may know its version by that. */
void lower_name_file(struct contents *contents);
/* These three go by the node's attributes, so they serve a file that was never opened. */
uint64_t lower_bytes_on_disk(struct fs *fs, const struct node *node);
void lower_forget(struct fs *fs, const struct node *node);
/* The file is leaving its path, where another could come to have the same stamps. */
void lower_retire(struct fs *fs, const struct node *node);

#endif
