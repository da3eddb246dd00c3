/*
 * What the kernel would still refer to after the daemon's death: which file each node id stands
 * for, and each handle. It is kept in shared memory, in tables that are indexed as the ids are.
 *
 * The daemon can die between any two stores. An entry that is torn then matches no file, so its
 * handles fail. Only the same binary reads it, so its layout is no format.
 */
#ifndef CREMAFS_RESTART_JOURNAL_H
#define CREMAFS_RESTART_JOURNAL_H

#include "fs/fs.h"

enum {
    JOURNAL_FDS = 3,
    SHORT_NAME_BYTES = 68,
    LONG_NAME_BYTES = NAME_MAX + 1
};

struct journal_head {
    uint64_t id; /* stays after its end, so that no id is given twice */
    bool is_used;
};

struct __attribute__((packed, aligned(8))) journal_node {
    uint64_t id;
    bool is_used;
    uint8_t recovery_check : 2, is_changing : 1, is_indexed : 1, has_lost_number : 1,
        has_kernel_pages : 1, has_lasting_handle : 1, is_numbered_by_name : 1;
    uint16_t mode;
    uint32_t lookups, generation, device, handle_hash, uid, gid, link_count;
    uint64_t own_number, inode, size, birth_wall_ns, asked_ns;
    int64_t modified_s, changed_s;
    uint32_t modified_ns, changed_ns;
    uint32_t moved_s; /* when we last renamed or removed it; UINT32_MAX after may_have_stale_name */

    uint64_t parent_id;          /* 0 without a name, and while that is being written */
    char name[SHORT_NAME_BYTES]; /* for a longer one: a NUL, and then its hash */
};

struct journal_handle {
    uint64_t id;
    bool is_used;
    bool is_cached, has_lock, is_lost;
    int flags;
    uint64_t node_id, listing_digest;
    struct caller opener;
    unsigned generation;
};

/* It takes the room of a table's first entry. */
struct journal_header {
    bool is_incomplete;
    bool is_top_changing;
};

struct journal_table {
    int fd;
    struct journal_header *header;
    size_t entry_bytes, size;
};

struct journal {
    struct journal_table nodes, handles; /* guarded by the tree's lock, and by that of open files */
    int long_names_fd;
    struct node_observer node_observer;
    struct handle_observer handle_observer;
};

int journal_create(struct journal **journal);
/* Takes over what journal_fds gave. Gives -ENOSPC if it had run out of memory. */
int journal_reopen(const int fds[JOURNAL_FDS], struct journal **journal);
void journal_fds(const struct journal *journal, int fds[JOURNAL_FDS]);
/* Records every node and handle, now and at each change. Call it before any request is served. */
void journal_follow(struct journal *journal, struct fs *fs);
/* After the filesystem's end. Accepts NULL. */
void journal_destroy(struct journal *journal);

/* Returns NULL past the end. */
void *journal_entry(const struct journal_table *table, uint32_t index);
/* Empty if it is not known. */
void journal_name(const struct journal *journal, const struct journal_node *entry,
                  char name[LONG_NAME_BYTES]);

#endif
