/* The tiers below memory know a file by its path and stamps. Without tiers these do nothing. */
#ifndef CREMAFS_OPEN_TIER_NAMES_H
#define CREMAFS_OPEN_TIER_NAMES_H

#include "open/contents.h"

/* The file has just been reached by its path, so the tiers may know its version by that. */
void tier_name_file(struct contents *contents);
/* These three go by the node's attributes, so they serve a file that was never opened. */
uint64_t tier_bytes_on_disk(const struct open_files *files, const struct node *node);
void tier_forget_node(const struct open_files *files, const struct node *node);
/* The file is leaving its path, where another could come to have the same stamps. */
void tier_retire_node(const struct open_files *files, const struct node *node);

#endif
