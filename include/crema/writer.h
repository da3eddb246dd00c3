/*
 * The writer hook: keeps a store behind the cache in step with it.
 *
 * A hook runs with its keys claimed and no lock held, so it may block for as long as it likes.
 * Only other hook calls on the same keys wait. Readers see the old values meanwhile.
 *
 * A hook must not change or load anything in its own cache. If it reads from it, on_removal may run
 * inside the hook, under the same rule.
 */
#ifndef CREMA_WRITER_H
#define CREMA_WRITER_H

#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

/* Why a value left the cache. */
enum crema_cause {
    CREMA_CAUSE_EXPLICIT, /* invalidated, discarded, or changed to NULL */
    CREMA_CAUSE_REPLACED, /* its key got a newer value */
    CREMA_CAUSE_SIZE,     /* evicted, or rejected at admission */
    CREMA_CAUSE_EXPIRED,
};

/* One key's part in a write. It is passed in arrays, so its layout is final. */
struct crema_change {
    const void *key;
    size_t key_size;
    void *value; /* NULL: the store changes, and the cache holds nothing for the key afterwards */
};

/*
 * Stores a batch, atomically with the cache's change to those keys. `argument` is the one given to
 * crema_write, or NULL from crema_put. Loads and crema_insert do not call it.
 *
 * Returns how many leading changes were stored whole. The cache takes those and forgets the other
 * keys, whose state it cannot know. A negative errno refuses the batch and changes nothing.
 */
typedef ssize_t crema_write_fn(void *context, const struct crema_change *changes, size_t count,
                               void *argument);

/*
 * Runs atomically with a key's removal, while readers still see the value.
 *
 * crema_invalidate calls it with CREMA_CAUSE_EXPLICIT, and with a NULL value if the key is not
 * cached. A negative errno then refuses the removal.
 *
 * Maintenance calls it with CREMA_CAUSE_SIZE or CREMA_CAUSE_EXPIRED, on any thread inside any call,
 * and ignores the result. This is how a victim cache gets its values. It is not told of a value
 * that a change replaces or discards, even an expired one.
 */
typedef int crema_delete_fn(void *context, const void *key, size_t key_size, void *value,
                            enum crema_cause cause);

#endif
