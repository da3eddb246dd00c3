/*
 * The size that the kernel has for a file. Mappings, asynchronous reads and copy_file_range go by
 * it and never ask again, and no notification carries one. So we stat the file through our own
 * mount. It may have no name left, so that goes by a secret alias in the .crema folder.
 */
#ifndef CREMAFS_KERNEL_ALIAS_H
#define CREMAFS_KERNEL_ALIAS_H

#include "kernel/kernel.h"

/* Answers a look-up in the .crema folder if it is of an alias, and returns whether it was. */
bool alias_answer(struct kernel *kernel, fuse_req_t request, const char *name);

/* Returns an O_PATH descriptor, or a negative errno. Waits for a request, but for no page. */
int alias_open(struct kernel *kernel, uint64_t node_id);
/* Never waits. UINT64_MAX after a failure. */
uint64_t alias_known_size(int fd);
/*
 * Has the kernel ask for the size. It takes a new one at once, and then waits for the reads in
 * flight. Returns whether another try might help: it ignores an answer that overlaps a change.
 */
bool alias_send_size(struct kernel *kernel, uint64_t node_id);

#endif
