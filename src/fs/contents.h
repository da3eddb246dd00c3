/*
 * What a regular file has once it has been opened: its pages, its handles, and one descriptor
 * that all of its readers share. That descriptor is opened at the first miss and closed with the
 * last handle, so a cached file is opened without touching the backing, and costs none when closed.
 */
#ifndef CREMAFS_FS_CONTENTS_H
#define CREMAFS_FS_CONTENTS_H

#include "fs/state.h"

/* Guarded by the tree's lock, except where it is atomic or constant. */
struct contents {
    struct fs *fs;
    struct node *node;
    struct file *file;
    struct list handles, lock_owners;
    struct list open_link;
    struct descriptor *reader;
    uint64_t readerless_ns; /* since when it has been open with no reader; 0 once that was tried */

    /* The kernel's copy of the pages: see notify.h. */
    atomic_bool kernel_has_pages;
    bool is_kernel_stale, has_job;
    uint32_t holds, sendings;
    uint64_t sent_ns;
    bool has_grown; /* outside, which the kernel has yet to hear */
    bool is_sending_size;
    bool is_growing; /* by a write that the kernel must not see before its reply */
    uint64_t size_before_growing;
    struct job invalidation_job;
};

uint64_t contents_bytes(void);
/* Accepts NULL. */
void contents_free(struct contents *contents);

/* These need the tree's lock. The first returns NULL without memory. */
struct contents *contents_of(struct fs *fs, struct node *node);
bool node_is_open(const struct node *node);
/* Return a reference to the reader, or to any descriptor of the file; or NULL. */
struct descriptor *contents_reader(struct contents *contents);
struct descriptor *contents_any_descriptor(struct contents *contents);
/* Keeps a reference if the file is open and has no reader. */
void contents_offer_reader(struct contents *contents, struct descriptor *reader);
void contents_close_reader(struct contents *contents);

/* Gives a reference to the reader, which it opens if need be. May block. */
int contents_open_reader(struct contents *contents, struct descriptor **reader);

#endif
