/* Lets a thread act with its caller's credentials, so that the source checks and sets ownership. */
#ifndef SLOWFS_CALLER_H
#define SLOWFS_CALLER_H

#include <fuse_lowlevel.h>
#include <stdbool.h>

/* With `squash_root`, root acts as nobody, as on a default NFS export. Returns a negative errno. */
int caller_assume(fuse_req_t request, bool squash_root);

/* Goes back to root. */
void caller_leave(void);

#endif
