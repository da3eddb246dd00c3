/* What a folder's mtime adds to the digest of stamps.h. */
#ifndef CREMAFS_META_FOLDER_STAMP_H
#define CREMAFS_META_FOLDER_STAMP_H

#include "backing/status.h"

enum {
    /* The folder could change unseen, so the digest must not outlast this daemon. */
    DIGEST_IS_PROVISIONAL = 1
};

/* Zeroed before the first stat. */
struct folder_stamp {
    uint64_t seen_ns; /* when a stat first showed the present mtime */
    uint32_t any;     /* a digest of that mtime */
    uint32_t outside; /* the same, as of the last change that was not ours */
};

/* Never 0. A digest starts from 0. */
uint32_t digest_add(uint32_t digest, uint64_t part, bool is_provisional);
/* `changed_ns` is when our last change of the folder ended. */
void folder_stamp_update(struct folder_stamp *stamp, const struct status *old,
                         const struct status *status, uint64_t changed_ns);

#endif
