/*
 * One key with one value. An update makes a new entry or swaps the value in one store, so readers
 * need no lock. The allocation is laid out as
 *
 *     [write time] [timer] [struct entry] [key]
 *
 * where the first two are there only if the cache's settings need them (see expiry.h).
 */
#ifndef CREMA_CACHE_ENTRY_H
#define CREMA_CACHE_ENTRY_H

#include "policy.h"
#include "reclaim.h"

#include <crema/cache.h>
#include <stdatomic.h>
#include <stddef.h>
#include <string.h>

#define container_of(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))

struct key {
    const void *bytes;
    size_t size;
    uint64_t hash;
};

struct entry {
    union {
        struct policy_node node; /* maintenance lock, but for the hash, which is constant */
        struct retired retired;  /* takes over the node's links once the entry has left */
    };
    _Atomic(void *) value; /* constant while a handle has the entry, and once it has left */
    /* One until the grace period ends, one until the listener is told, one for each handle. */
    _Atomic uint32_t references;
    uint16_t key_size;
    bool in_policy; /* maintenance lock; also says that its timer is scheduled */
    atomic_bool refreshing;
    unsigned char key[];
};

_Static_assert(sizeof(struct retired) <= offsetof(struct policy_node, hash),
               "retiring an entry must leave its hash alone");

static inline struct key entry_key(const struct entry *entry)
{
    return (struct key){entry->key, entry->key_size, entry->node.hash};
}

static inline uint64_t word_at(const void *bytes, size_t offset)
{
    uint64_t word;
    memcpy(&word, (const char *)bytes + offset, sizeof word);
    return word;
}

static inline bool entry_has_key(const struct entry *entry, const struct key *key)
{
    if (entry->key_size != key->size)
        return false;
    /* Two words, which may overlap, cover the commonest keys without a call. */
    if (key->size >= 8 && key->size <= 16) {
        size_t last = key->size - 8;
        return ((word_at(entry->key, 0) ^ word_at(key->bytes, 0)) |
                (word_at(entry->key, last) ^ word_at(key->bytes, last))) == 0;
    }
    return key->size == 0 || memcmp(entry->key, key->bytes, key->size) == 0;
}

/* Added to the references while the value is swapped, which is done under the shard's lock. */
#define ENTRY_SWAPPING (UINT32_C(1) << 31)

/* The caller must already keep the entry alive: by a reference, a section or its shard's lock. */
static inline struct entry *entry_reference(struct entry *entry)
{
    atomic_fetch_add_explicit(&entry->references, 1, memory_order_relaxed);
    return entry;
}

/* A handle is a referenced entry under a public name. It takes a reference or the shard's lock. */
static inline struct crema_handle *entry_hold(struct entry *entry)
{
    return (struct crema_handle *)entry_reference(entry);
}

/* Returns NULL without memory. A load gives no value yet, and weighs it when it comes. */
struct entry *entry_create(const struct crema_cache *cache, const struct key *key, void *value);
void entry_weigh(const struct crema_cache *cache, struct entry *entry, const void *value);
/* With the shard locked, swaps the values of two entries of one key, unless one has a handle. */
bool entry_swap_values(const struct crema_cache *cache, struct entry *present,
                       struct entry *unseen);
/* As entry_hold, for a caller who has only a read section. */
struct crema_handle *entry_hold_found(struct crema_cache *cache, struct entry *entry);
/* Frees an entry whose value the cache never took. NULL is ignored. */
void entry_free(const struct crema_cache *cache, struct entry *entry);
/* Releases the value and frees the entry, whatever its references. */
void entry_destroy(const struct crema_cache *cache, struct entry *entry);
void entry_unreference(const struct crema_cache *cache, struct entry *entry);
/* Tells the listener. Whoever takes an entry out of the table calls it, with no lock held. */
void entry_announce_removal(const struct crema_cache *cache, struct entry *entry,
                            enum crema_cause cause);
/* Announces and lets go of an entry that was out of date before it reached the table. */
void entry_drop_unseen(const struct crema_cache *cache, struct entry *entry);

#endif
