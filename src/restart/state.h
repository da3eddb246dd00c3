/*
 * The whole state of a paused filesystem, as a stream of records. Each state_*.c has one part of
 * it, for both sides. A `carry` function describes a record once, for writing and for reading.
 *
 * Left out is what is relearned within seconds: streams, read-ahead, scans, samples, forecasts.
 */
#ifndef CREMAFS_RESTART_STATE_H
#define CREMAFS_RESTART_STATE_H

#include <errno.h>

#include "restart/chunks.h"
#include "restart/holder.h"
#include "restart/inheritance.h"
#include "restart/protocol.h"

struct state {
    struct fs *fs;
    struct records records;
    int socket; /* for the descriptors of open files */

    /* For writing. */
    struct store_stats store_stats; /* taking them starts work, so do it before the last pause */
    struct held_files *held;

    /* For reading. */
    struct puller *puller;
    uint64_t size_bytes; /* that the budget is to have */
    uint64_t pinned_bytes;
    struct node *node; /* of the last record of its kind, as is the next */
    struct handle *handle;
    bool has_same_tier_names;
    char *requests; /* that wait for locks, one after another; to be freed */
    size_t request_bytes;
};

/* All need the tree's lock. Those that read take the record that has just begun. */

/* state_tree.c: nodes, their attributes and their names. Each node that is read is referenced. */
void tree_write(struct state *state);
int tree_read(struct state *state);
int node_read(struct state *state);
int contents_read(struct state *state);
int dentry_read(struct state *state);
void attribute_write(struct records *records, struct attribute *attribute);
/* For the last handle, or before any for the last node. */
int attribute_read(struct state *state);

/* state_pages.c: the store, the policy, and each file's pages without their bytes. */
int store_write(struct state *state);
int store_read(struct state *state);
void page_set_write(struct state *state, const struct node *node);
int page_set_read(struct state *state);
void file_write_state(struct state *state, struct file *file);
int file_read_state(struct state *state);
int pages_write(struct state *state);
int page_read(struct state *state);
void snapshot_write(struct state *state, const struct snapshot *snapshot);
/* For the last handle. */
int snapshot_record_read(struct state *state);
void store_inherit_stats(struct store *store, const struct store_stats *stats);

/* state_handles.c: open files, their locks and lock waiters, and opens being retried. */
int handles_write(struct state *state);
int handle_read(struct state *state);
int lock_range_read(struct state *state);
void requests_write(struct state *state);
int request_read(struct state *state);
int retries_write(struct state *state);
int retry_read(struct state *state);

#endif
