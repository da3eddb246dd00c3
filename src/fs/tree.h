/*
 * What we know of the backing's namespace. A node is a file of any type, and an entry is a name in
 * a directory, which leads to a node or says that there is none.
 *
 * One lock guards it all. It is never held across a system call that can wait, and comes before
 * any lock of the pages layer. Every function here needs it, except the first five.
 */
#ifndef CREMAFS_FS_TREE_H
#define CREMAFS_FS_TREE_H

#include <pthread.h>
#include <stdatomic.h>

#include "backing/status.h"
#include "base/index.h"
#include "base/list.h"

/* What malloc and the tables add to each object. */
enum {
    ALLOCATION_OVERHEAD_BYTES = 32
};

struct contents;
struct descriptor;
struct fact;

/* A node lives while it has a name, a child, a reference or a look-up. */
struct node {
    uint64_t id;
    struct index_link by_inode;
    struct list names; /* of entries; a directory has one at most */
    uint64_t lookups;  /* the kernel's count */
    uint32_t references, child_count;

    struct status status;
    uint64_t checked_ns;     /* 0 when `status` may predate a change of ours */
    _Atomic uint64_t ttl_ns; /* may be read without the lock */
    uint64_t doubted_ns; /* its names, and those missing in it, count only if checked after this */
    uint64_t changed_ns; /* when our last change ended */
    uint64_t moved_ns;   /* likewise for a rename or removal */
    uint16_t changes;    /* in progress, as are the next two */
    uint16_t removals;   /* which no open may slip past without a descriptor */
    uint16_t moves;      /* during which paths through the node are unreliable */
    bool is_indexed, is_refreshing;
    bool is_uncached;               /* by a rule */
    bool was_removed, was_replaced; /* by us; the second by a rename over it */

    struct descriptor *remains; /* of a replaced file that somebody may be about to open */
    struct fact *facts;
    uint64_t facts_from_ns;    /* older facts have expired */
    struct contents *contents; /* of a regular file, from its first open on */
};

struct entry {
    struct index_link by_name;
    struct list age_link, name_link;
    struct node *parent;
    struct node *node; /* NULL for a missing name */
    uint64_t checked_ns;
    bool is_refreshing;
    bool is_leaving; /* it goes as soon as the kernel forgets its node */
    char name[];
};

struct tree {
    pthread_mutex_t lock;
    pthread_cond_t move_ended;
    struct node *root;
    struct slots *ids;
    struct index by_name, by_inode;
    struct list entries_by_age; /* least recently used first */
    struct list dead_nodes;     /* freed on unlocking, since dropping pages can take a while */
    uint64_t hash_seed;
    _Atomic uint64_t used_bytes;
    _Atomic uint64_t lost_race_ns; /* when a request last came too late for a replaced file */
};

int tree_init(struct tree *tree, const struct status *root_status);
void tree_free(struct tree *tree);
void tree_lock(struct tree *tree);
void tree_unlock(struct tree *tree);
/* Whether the kernel may be retrying a path after such a lost race. */
bool tree_is_contended(const struct tree *tree);

struct node *tree_node(const struct tree *tree, uint64_t id);
struct node *tree_find_inode(const struct tree *tree, const struct status *status);
/* Returns a node with one reference, or NULL. */
struct node *tree_add_node(struct tree *tree, const struct status *status);
/* Takes the inode number and the file handle by which the backing knows the node now. */
void tree_renumber_node(struct tree *tree, struct node *node, const struct status *status);
void tree_unindex_node(struct tree *tree, struct node *node);
void tree_unreference(struct tree *tree, struct node *node);
void tree_forget(struct tree *tree, struct node *node, uint64_t lookups);
/*
 * Calls `visit` for each node until it returns false. The lock is let go of now and then, and
 * `visit` may do so too. Nodes that come meanwhile may be left out.
 */
void tree_visit(struct tree *tree, bool (*visit)(struct node *node, void *context), void *context);
uint64_t node_bytes(const struct node *node);
/* The entry that paths go through, or NULL. */
struct entry *node_first_name(const struct node *node);
bool node_is_above(const struct node *node, const struct node *descendant);

/* Counts as a use of the entry. */
struct entry *tree_find_entry(struct tree *tree, const struct node *parent, const char *name);
/* `node` is referenced by the caller, or NULL. Without memory, the name stays unknown. */
void tree_set_entry(struct tree *tree, struct node *parent, const char *name, struct node *node,
                    uint64_t checked_ns);
void tree_remove_entry(struct tree *tree, struct entry *entry);
uint64_t entry_bytes(const struct entry *entry);

#endif
