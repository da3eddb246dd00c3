/* The writer hook: keeps a store behind the cache in step with it. */
#ifndef CREMA_WRITER_H
#define CREMA_WRITER_H

#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

enum crema_cause {
    CREMA_CAUSE_EXPLICIT,
    CREMA_CAUSE_REPLACED,
    CREMA_CAUSE_SIZE,
    CREMA_CAUSE_EXPIRED,
};

/* One key's part in a write. */
struct crema_change {
    const void *key;
    size_t key_size;
    void *value; /* NULL: the store changes, and the cache holds nothing for the key afterwards */
};

/*
 * Stores a batch, atomically with the cache's change to those keys. It may block: only other
 * changes to the same keys wait, and readers see the old values meanwhile.
 *
 * Returns how many leading changes were stored whole. The cache takes those and forgets the other
 * keys, whose state it cannot know. A negative errno refuses the batch and changes nothing.
 */
typedef ssize_t crema_write_fn(void *context, const struct crema_change *changes, size_t count,
                               void *argument);

/* Runs atomically with a key's removal. A negative errno refuses an explicit removal. */
typedef int crema_delete_fn(void *context, const void *key, size_t key_size, void *value,
                            enum crema_cause cause);

#endif
