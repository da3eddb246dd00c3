/* A mutex that knows its holder, so that a function can assert the lock that it needs. */
#ifndef CREMAFS_BASE_LOCK_H
#define CREMAFS_BASE_LOCK_H

#include <assert.h>
#include <stdatomic.h>

#include "base/clock.h"

/* Ready when zeroed. */
struct lock {
    pthread_mutex_t mutex;
    _Atomic pthread_t holder; /* relaxed: a thread only compares it with its own id */
};

/* The cast keeps a parameter that only the assertion uses from being unused under NDEBUG. */
#define assert_held(lock) ((void)(lock), assert(lock_is_held(lock)))

static inline bool lock_is_held(const struct lock *lock)
{
    return atomic_load_explicit(&lock->holder, memory_order_relaxed) == pthread_self();
}

static inline void lock_set_holder(struct lock *lock, pthread_t holder)
{
    atomic_store_explicit(&lock->holder, holder, memory_order_relaxed);
}

static inline void lock_take(struct lock *lock)
{
    assert(!lock_is_held(lock));
    pthread_mutex_lock(&lock->mutex);
    lock_set_holder(lock, pthread_self());
}

static inline bool lock_try(struct lock *lock)
{
    bool is_taken = pthread_mutex_trylock(&lock->mutex) == 0;
    if (is_taken)
        lock_set_holder(lock, pthread_self());
    return is_taken;
}

static inline void lock_release(struct lock *lock)
{
    assert_held(lock);
    lock_set_holder(lock, 0);
    pthread_mutex_unlock(&lock->mutex);
}

/* One wait on a condition. Returns false once the deadline has passed. */
static inline bool lock_wait_until(struct lock *lock, pthread_cond_t *condition,
                                   uint64_t deadline_ns)
{
    assert_held(lock);
    lock_set_holder(lock, 0);
    bool is_in_time = clock_wait_until(condition, &lock->mutex, deadline_ns);
    lock_set_holder(lock, pthread_self());
    return is_in_time;
}

static inline void lock_wait(struct lock *lock, pthread_cond_t *condition)
{
    lock_wait_until(lock, condition, clock_now_ns() + FOREVER_NS);
}

#endif
