/* What is known of a node beyond its stat: a listing, a link target, or an xattr. */
#ifndef CREMAFS_META_ATTRIBUTE_H
#define CREMAFS_META_ATTRIBUTE_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum {
    ALLOCATION_OVERHEAD_BYTES = 32, /* what malloc and the tables add to each object */
    MAX_ATTRIBUTES = 16             /* of one node */
};

enum attribute_kind {
    ATTRIBUTE_LISTING,
    ATTRIBUTE_LINK_TARGET,
    ATTRIBUTE_XATTR,
    ATTRIBUTE_XATTR_NAMES,
    ATTRIBUTE_TEXT /* of a stats file */
};

struct attribute {
    /* Guarded by the tree's lock. */
    struct attribute *next;
    bool was_refreshed;

    atomic_bool was_shown; /* to a program, if it is a listing */

    /* The rest never changes once it is shared. */
    atomic_uint references;
    enum attribute_kind kind;
    int error; /* an answer that is the same for every user, such as ENODATA */
    uint64_t checked_ns;
    uint64_t asker;   /* of a listing: see caller_identity */
    const char *name; /* of the xattr, else empty */
    size_t size;
    _Alignas(uint64_t) char data[]; /* a NUL follows */
};

#define for_each_xattr(name, names)                                                  \
    for (const char *(name) = (names)->data; (name) < (names)->data + (names)->size; \
         (name) += strlen(name) + 1)

/* Returns an attribute with one reference and room for `size` bytes, or NULL. */
struct attribute *attribute_create(enum attribute_kind kind, const char *name, size_t size,
                                   uint64_t asked_ns);
/* Both accept NULL. */
struct attribute *attribute_get(struct attribute *attribute);
void attribute_put(struct attribute *attribute);

/* A node's list, newest first. Finding gives no reference, and ignores age. */
struct attribute *attributes_find(struct attribute *list, enum attribute_kind kind,
                                  const char *name);
/* Takes a reference, in place of an older answer to the same question. */
void attributes_add(struct attribute **list, struct attribute *attribute);
void attributes_clear(struct attribute **list);
uint64_t attributes_bytes(const struct attribute *list);

#endif
