/* The .crema folder at the top. It hides a real one of that name, and never asks the backing. */
#ifndef CREMAFS_FS_CONTROL_H
#define CREMAFS_FS_CONTROL_H

#include "fs/handle.h"

bool is_control_id(fuse_ino_t id);
bool is_control_name(fuse_ino_t parent_id, const char *name);

void control_lookup(fuse_req_t request, fuse_ino_t parent_id, const char *name);
void control_getattr(fuse_req_t request, fuse_ino_t id);
void control_readdir(fuse_req_t request, size_t size, uint64_t position, bool with_attributes);
/* Each open takes one snapshot. */
void control_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info);
void control_read(fuse_req_t request, const struct handle *handle, size_t size, uint64_t offset);

#endif
