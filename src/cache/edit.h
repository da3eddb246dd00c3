/*
 * An edit is one change to one key's place in the table. Every operation that changes the cache
 * goes through the same steps:
 *
 *     edit_begin    locks the shard, with room for the change in the write buffer
 *     edit_apply    changes the table, unless the caller decides against it
 *     edit_end      publishes the record and unlocks
 *     edit_announce tells the listener, once no claim is held either
 *
 * and then calls maintenance_after_write.
 */
#ifndef CREMA_CACHE_EDIT_H
#define CREMA_CACHE_EDIT_H

#include "core.h"

struct edit {
    /* Set by the caller. */
    struct key key;
    struct entry *fresh; /* NULL removes the key */
    bool reserved;       /* the table has room set aside for `fresh` */
    bool claimed;        /* a claim is held, so no callback may run yet */
    bool follows;        /* see crema_insert_next */
    bool may_swap;       /* an overwrite may keep the present entry, and skip the write buffer */

    /* Set by edit_begin. */
    bool swapped; /* the change is made, and `fresh` has the old value */
    struct shard *shard;
    struct entry *present;
    uint64_t position;
    bool has_position;

    struct write_record record;
    bool urgent; /* the cache's weight changed, or the buffer is filling up */
};

/* Sets table room aside, with the shard locked, so that a later edit cannot fail. */
int edit_reserve(struct crema_cache *cache, struct shard *shard);

/* Fails, with -ENOMEM, only for a fresh entry that has no reservation. */
int edit_begin(struct crema_cache *cache, struct edit *edit);
/* `cause` is what the present entry is removed for, unless it has expired. */
void edit_apply(struct crema_cache *cache, struct edit *edit, enum crema_cause cause);
void edit_end(struct crema_cache *cache, struct edit *edit);
void edit_announce(struct crema_cache *cache, const struct edit *edit);
/* edit_end, edit_announce and maintenance, for an edit that stands alone. */
void edit_finish(struct crema_cache *cache, struct edit *edit);

/* Keeps a load of the edit's key, if one is running, from caching what may be out of date. */
void edit_overtake_load(struct edit *edit);

#endif
