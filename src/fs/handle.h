/* What the kernel holds for one open file or directory. */
#ifndef CREMAFS_FS_HANDLE_H
#define CREMAFS_FS_HANDLE_H

#include "fs/state.h"

struct handle {
    uint64_t id;
    struct fs *fs;
    struct node *node;      /* NULL in the .crema folder */
    atomic_uint references; /* the kernel's, and each call's: a killed caller's can outlast it */
    int flags;
    bool is_cached; /* the kernel's page cache stands in front of it */
    bool holds_loan;
    atomic_bool has_written; /* since the last flush */
    struct streams streams;

    /* Guarded by the tree's lock. */
    struct list link; /* in the file's contents */
    /* pwrite ignores its offset under O_APPEND, and one handle can need both kinds. */
    struct descriptor *writer, *appender;
    struct descriptor *flocker;
    struct fact *snapshot; /* a directory's listing, or the text of a stats file */
};

/* Needs the tree's lock. Returns NULL without memory. */
struct handle *handle_create(struct fs *fs, struct node *node, int flags);
/* Returns a reference, or NULL for a NULL `info`. */
struct handle *handle_get(struct fs *fs, const struct fuse_file_info *info);
/* The kernel's release. */
void handle_close(struct handle *handle);
/* Accepts NULL. */
void handle_put(struct handle *handle);

bool handle_is_writable(const struct handle *handle);
/* Need the tree's lock. The first gives no reference, and the second takes one over. */
struct descriptor *handle_any_writer(const struct handle *handle);
void handle_set_writer(struct handle *handle, struct descriptor *writer);
/* Gives a reference to the descriptor in one of the handle's fields, opening it if need be. */
int handle_open(struct handle *handle, struct descriptor **field, int flags,
                struct descriptor **descriptor);

#endif
