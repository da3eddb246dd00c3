/* Answers about a node beyond its attributes, each kept for `ttl` or until the node changes. */
#ifndef CREMAFS_FS_FACT_H
#define CREMAFS_FS_FACT_H

#include "fs/state.h"

enum fact_kind {
    FACT_LISTING,
    FACT_LINK_TARGET,
    FACT_XATTR,
    FACT_XATTR_NAMES,
    FACT_TEXT
};

/* How far a listing's names have been looked up, in positions: see lookahead.h. */
struct lookahead {
    uint32_t next, end;   /* what is left to do */
    uint32_t followed_to; /* just past the last miss, or 0 if that was out of order */
    uint32_t miss_count;
};

struct fact {
    /* Guarded by the tree's lock. */
    struct fact *next;
    struct lookahead lookahead;
    bool was_refreshed;

    /* The rest never changes once it is shared. */
    atomic_uint references;
    enum fact_kind kind;
    int error; /* a refusal worth remembering, such as ENODATA */
    uint64_t checked_ns;
    const char *name; /* of the extended attribute, else empty */
    size_t size;
    _Alignas(uint64_t) char data[]; /* a NUL follows */
};

/* Returns a fact with one reference and room for `size` bytes, or NULL. */
struct fact *fact_create(enum fact_kind kind, const char *name, size_t size, uint64_t asked_ns);
/* Accepts NULL. */
void fact_put(struct fact *fact);

/* For when the backing gives no answer. Returns a reference, or NULL. */
struct fact *fact_find_expired(struct fs *fs, const struct node *node, enum fact_kind kind,
                               const char *name);
/* Keeps a reference, unless the fact is too large or a change has overtaken it. */
void fact_remember(struct fs *fs, struct node *node, struct fact *fact);

/* These three need the tree's lock. The first gives no reference, and nothing that has expired. */
struct fact *fact_peek(const struct fs *fs, const struct node *node, enum fact_kind kind,
                       const char *name);
void facts_drop(struct tree *tree, struct node *node);
bool facts_may_show_capability(const struct node *node);
/* For a node that has left the tree. */
void facts_free(struct fact *facts);

#endif
