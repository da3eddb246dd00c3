/*
 * What we know of the backing's namespace. A node is a file of any type, and an entry is a name in
 * a directory, which leads to a node or says that there is none.
 *
 * One lock guards it all, and is never held across a system call that can wait.
 */
#ifndef CREMAFS_META_TREE_H
#define CREMAFS_META_TREE_H

#include "backing/status.h"
#include "base/lock.h"
#include "meta/aging.h"
#include "meta/attribute.h"
#include "meta/folder_stamp.h"

#define ROOT_ID 1
/* At the top, it hides a real name. */
#define CONTROL_FOLDER_NAME ".crema"

struct contents;
struct rules;

/* What a file that was open when the daemon died must show, where its identity is not enough. */
enum recovery_check {
    CHECK_NOTHING,
    CHECK_VERSION,
    CHECK_SIZE,       /* we had changed it since its last stat */
    CHECK_LEAST_SIZE, /* we were changing it */
};

/* What only a directory's node has. */
struct folder_state {
    uint64_t lost_name_ns; /* our changes up to then may have left no entry */
    /* A server can hide names from a user, so those that are missing count for one at a time. */
    struct {
        uint64_t asker; /* see caller_identity */
        uint64_t from_ns, last_ns;
    } missing;
    struct folder_stamp stamp;
    uint64_t mode_checked_ns;  /* the node's checked_ns before our own removals from it; or 0 */
    uint64_t next_searched_id; /* of the folder in which programs look next for a missing name */
    _Atomic uint64_t hung_ns;  /* when a call in it was last seen to hang, by clock_awake_ns */
};

/* A node lives while it has a name, a child, a reference or a look-up. Every byte of it counts. */
struct node {
    uint64_t id;
    uint64_t own_number; /* shown as its inode number where the backing's numbers shift */
    struct index_link by_inode;
    struct list names;      /* of entries; a directory has one at most */
    uint32_t lookups;       /* the kernel's count, which saturates */
    atomic_uint references; /* only through node_get and node_put */
    atomic_uint open_count; /* of handles; may be read without the lock */
    uint32_t child_count;

    struct status status;
    uint64_t checked_ns;     /* 0 when `status` may predate a change of ours */
    _Atomic uint64_t ttl_ns; /* may be read without the lock */
    uint64_t evicted_ns; /* its names, and those missing in it, count only if checked after this */
    uint64_t changed_ns; /* when our last change ended */
    uint64_t moved_ns;   /* likewise for a rename or removal */
    uint16_t changes;    /* in progress, as are pending_changes and moves */
    uint16_t pending_changes : 15; /* to the node itself, from their preparation on */
    bool has_no_xattrs : 1;        /* in its last known version; smaller than an empty list */
    uint16_t moves : 14;           /* during which paths through the node are unreliable */
    bool is_indexed : 1, is_refreshing : 1;
    bool is_guessed : 1;  /* its status was fetched ahead, so a use does not show it to be busy */
    bool is_uncached : 1; /* by a rule */
    bool was_removed : 1, was_replaced : 1; /* by us; the second by a rename over it */
    bool is_extending : 1;    /* by a write whose size the kernel must not see before its reply */
    bool hides_growth : 1;    /* from outside, while the kernel may have the old last page */
    bool is_compacted : 1;    /* it has `pages` in place of `contents`, and the next two */
    bool lacks_names : 1;     /* a directory in which programs look for names that do not exist */
    bool has_lost_number : 1; /* the backing shows its inode number for a newer file too */
    bool is_being_listed : 1, is_being_walked : 1;
    bool kernel_has_pages : 1, is_known_empty : 1;
    bool may_have_stale_name : 1; /* in the kernel, which a crash kept from hearing of a rename */
    uint8_t recovery_check : 2;   /* until the next stat */
    union {
        uint64_t shown_size;    /* at most, while it is extending or hides growth */
        struct page_set *pages; /* opaque here */
    };
    union {
        uint64_t former_parent_id; /* of a directory that has lost its name */
        uint64_t successor_id;     /* of a file: see tree_supersede */
    };

    struct attribute *attributes;
    uint64_t attributes_from_ns;  /* older attributes have expired */
    struct contents *contents;    /* of a regular file that is or was lately in use; opaque here */
    struct folder_state folder[]; /* one, for a directory */
};

enum {
    SHARED_STAMP_SLOTS = 1024,
    SHARING_FILES = 4 /* make a stamp a fixed one */
};

/* The files that were seen with one whole-second mtime: see stamps.h. */
struct shared_stamp {
    int64_t seconds;
    uint64_t node_ids[SHARING_FILES];
    bool is_from_clock; /* it was recent, or other files have the seconds next to it */
    bool is_fixed;
};

struct tree_config {
    uint64_t capacity_bytes;
    uint64_t ttl_ns, negative_ttl_ns, refresh_after_ns;
    uint64_t (*now_ns)(void);
    uint64_t hash_seed;

    uint64_t contents_bytes, compacted_bytes, observer_bytes; /* for each node */
    void *context;
    /* Each for a node with contents. The first two run with the lock, and the third without. */
    void (*on_forget)(struct contents *contents);            /* by the kernel */
    void (*on_remove)(struct contents *contents);            /* from the tree */
    void (*free_contents)(void *context, struct node *node); /* or its pages, if compacted */
    /* With the lock, when the inode number that programs see changes. */
    void (*on_renumber)(void *context, const struct node *node);
};

/* Hears, with the lock, of each change to a node's identity, version, first name or look-ups. */
struct node_observer {
    void (*on_change)(struct node_observer *observer, const struct node *node, bool is_gone);
};

struct tree {
    struct tree_config config;
    struct node *root;
    _Atomic uint64_t used_bytes;
    _Atomic uint64_t other_bytes; /* kept about nodes elsewhere, and charged to the same budget */
    _Atomic uint64_t borrowed_bytes; /* from `size`, on top of the capacity */
    _Atomic uint64_t remounted_ns;   /* what was learned before this came from an old mount */

    struct lock lock; /* guards the rest, and every node and entry */
    pthread_cond_t move_ended;
    uint64_t replaced_ns;           /* the last remount that brought another filesystem */
    struct rules *rules;            /* or NULL */
    struct node_observer *observer; /* or NULL */
    struct slots *ids;
    struct index by_name, by_inode;
    uint64_t name_bytes;   /* the entries' part of used_bytes */
    uint64_t parent_count; /* of directories that have an entry in them */
    struct aging aging;
    struct shared_stamp shared_stamps[SHARED_STAMP_SLOTS];
    struct list dead_nodes; /* freed on unlocking, since dropping pages can take a while */
};

int tree_init(struct tree *tree, const struct tree_config *config, const struct status *top);
void tree_free(struct tree *tree);
void tree_lock(struct tree *tree);
void tree_unlock(struct tree *tree);
/* Waits until nothing on the way to the node is being moved. Returns when something last was. */
uint64_t tree_await_moves(struct tree *tree, const struct node *node);

static inline uint64_t tree_total_bytes(const struct tree *tree)
{
    return tree->used_bytes + tree->other_bytes;
}

static inline uint64_t tree_capacity_bytes(const struct tree *tree)
{
    return tree->config.capacity_bytes + tree->borrowed_bytes;
}

static inline void tree_note_change(const struct tree *tree, const struct node *node)
{
    if (tree->observer)
        tree->observer->on_change(tree->observer, node, false);
}

static inline bool node_limits_size(const struct node *node)
{
    return node->is_extending || node->hides_growth;
}

/* Call it before setting the flag that is the reason. */
static inline void node_limit_size(struct node *node, uint64_t size)
{
    node->shown_size = node_limits_size(node) ? min_u64(node->shown_size, size) : size;
}

/* The caller has the lock, or a reference already. Accepts NULL. */
struct node *node_get(struct node *node);
/* With or without the lock. Accepts NULL. */
void node_put(struct tree *tree, struct node *node);
uint64_t node_bytes(const struct tree *tree, const struct node *node);
/* The entry that paths go through, or NULL. */
struct dentry *node_first_name(const struct node *node);
unsigned node_name_count(const struct node *node);
bool node_is_above(const struct node *node, const struct node *descendant);

/* Neither gives a reference. */
struct node *tree_node(const struct tree *tree, uint64_t id);
struct node *tree_find_inode(const struct tree *tree, const struct status *status);
/* Returns a node with one reference, or NULL. */
struct node *tree_add_node(struct tree *tree, const struct status *status);
/* The same under the id that another daemon gave it: see slots_restore. */
struct node *tree_restore_node(struct tree *tree, uint64_t id, const struct status *status,
                               bool is_indexed);
/* Takes the inode number and the file handle by which the backing knows the node now. */
void tree_renumber_node(struct tree *tree, struct node *node, const struct status *status);
/* Has the node show a made-up number until the backing gives it a new one. */
void tree_take_number_from(struct tree *tree, struct node *node);
void tree_unindex_node(struct tree *tree, struct node *node);
void tree_forget(struct tree *tree, struct node *node, uint64_t lookups);
/*
 * Calls `visit` for each node until it returns false. The lock is released now and then, and
 * `visit` may do so too. Nodes that come meanwhile may be left out.
 */
void tree_visit(struct tree *tree, bool (*visit)(struct node *node, void *context), void *context);

/* Keeps a reference, unless the attribute is too large or older than what is known. */
void tree_set_attribute(struct tree *tree, struct node *node, struct attribute *attribute);
void tree_drop_attributes(struct tree *tree, struct node *node);

/* Counts as a use of the entry. */
struct dentry *tree_find_entry(struct tree *tree, const struct node *parent, const char *name);
/* Does not. */
struct dentry *tree_peek_entry(const struct tree *tree, const struct node *parent,
                               const char *name);
/* The next entry after `previous`, or the first, whose name differs from this one only in case. */
struct dentry *tree_next_alias(const struct tree *tree, const struct node *parent, const char *name,
                               const struct dentry *previous);
/*
 * `node` is referenced by the caller, or NULL. Without memory it gives NULL: the name is unknown.
 */
struct dentry *tree_set_entry(struct tree *tree, struct node *parent, const char *name,
                              struct node *node, uint64_t checked_ns);
void tree_remove_entry(struct tree *tree, struct dentry *entry);
/* Of the path, so it is the same when the name has been given up and found again. */
uint64_t tree_hash_path(const struct tree *tree, const struct node *parent, const char *name);
uint64_t entry_bytes(const struct dentry *entry);

#endif
