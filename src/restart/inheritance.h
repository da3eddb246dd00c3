/* What a new daemon must know of the mount before it builds anything. It passes in a memfd. */
#ifndef CREMAFS_RESTART_INHERITANCE_H
#define CREMAFS_RESTART_INHERITANCE_H

#include "base/record.h"
#include "fs/fs.h"

enum {
    INIT_REQUEST_BYTES = 512
};

struct inheritance {
    char program[PATH_MAX];             /* where cremafs is installed */
    char directory[CONTROL_TEXT_BYTES]; /* of relative paths among the changed options */
    char init_request[INIT_REQUEST_BYTES];
    dev_t mount_device, backing_device;
    struct mount_info backing_mount;
    struct traits_type backing_type;
    struct status top;
    uint64_t remounted_ns, replaced_ns;
    uint64_t seed, size_bytes, started_ns, restarts;
    uint64_t heap_bytes; /* about what the state will take */
    bool is_untagged;    /* as read; the state is too, then */
};

/* Fills in what the filesystem knows. Not during a review of the backing's mount. */
void inheritance_describe(struct inheritance *inheritance, struct fs *fs);
/* For a filesystem that was made from it. */
void inheritance_apply(const struct inheritance *inheritance, struct fs *fs);
/* Returns the memfd, or a negative errno. */
int inheritance_write(struct inheritance *inheritance);
/* Logs a failure. */
bool inheritance_read(struct inheritance *inheritance, int fd);

/* All but its traits, which the reader looks up again. */
void record_status(struct records *records, unsigned group, struct status *status);

#endif
