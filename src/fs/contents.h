/*
 * What a regular file has once it has been opened: its pages, its handles, and one descriptor
 * that all of its readers share. That descriptor is opened at the first miss and closed with the
 * last handle, so a cached file is opened without touching the backing, and costs none when closed.
 */
#ifndef CREMAFS_FS_CONTENTS_H
#define CREMAFS_FS_CONTENTS_H

#include "fs/pin.h"

struct loan;

/* The kernel's copy of a file's pages: see notify.h. */
struct kernel_copy {
    atomic_bool has_pages;
    _Atomic uint64_t given_bytes; /* since it was last dropped */
    bool is_stale, has_job;
    bool doubts_size; /* the kernel's may be wrong, so the next check is to send it */
    bool owes_size, is_sending_size;
    bool is_growing; /* by a write that the kernel must not see before its reply */
    uint32_t holds, sendings;
    uint64_t sent_ns;
    uint64_t size_before_growing;
    struct job job;
};

/* Guarded by the tree's lock, except where it is atomic or constant. */
struct contents {
    struct fs *fs;
    struct node *node;
    struct file *file;
    struct list handles, lock_owners;
    struct list open_link;
    struct descriptor *reader;
    uint64_t readerless_ns; /* since when it has been open with no reader; 0 once that was tried */
    struct kernel_copy kernel;
    struct loan *loan; /* or NULL */
    bool is_pinned_by_rule;
};

uint64_t contents_bytes(void);
/* Accepts NULL. */
void contents_free(struct contents *contents);

/* These need the tree's lock. The first returns NULL without memory. */
struct contents *contents_of(struct fs *fs, struct node *node);
bool node_is_open(const struct node *node);
/* Of its pages, or of its attributes if it was never opened. */
enum freshness contents_freshness(const struct fs *fs, const struct node *node);
/* Return a reference to the reader, or to any descriptor of the file; or NULL. */
struct descriptor *contents_reader(struct contents *contents);
struct descriptor *contents_any_descriptor(struct contents *contents);
/* Keeps a reference if the file is open and has no reader. */
void contents_offer_reader(struct contents *contents, struct descriptor *reader);
void contents_close_reader(struct contents *contents);
/* The kernel has forgotten the node, and its pages with it. */
void contents_on_forget(struct contents *contents);

/* Call it when the file has been found in order to be opened. */
void contents_note_pin(struct contents *contents, const struct pin *pin);
/* Gives a reference to the reader, which it opens if need be. May block. */
int contents_open_reader(struct contents *contents, struct descriptor **reader);
/* The same, without the reference. */
int contents_ensure_reader(struct contents *contents);

#endif
