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

/* Never changes once it is shared. */
struct fact {
    struct fact *next; /* guarded by the tree's lock */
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

/* Returns a reference, or NULL. */
struct fact *fact_find(struct fs *fs, uint64_t node_id, enum fact_kind kind, const char *name,
                       bool even_expired);
/* Keeps a reference, unless the fact is too large or a change has overtaken it. */
void fact_remember(struct fs *fs, struct node *node, struct fact *fact);

/* These two need the tree's lock. */
void facts_drop(struct tree *tree, struct node *node);
bool facts_may_show_capability(const struct node *node);
/* For a node that has left the tree. */
void facts_free(struct fact *facts);

#endif
