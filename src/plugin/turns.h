/*
 * Puts changes in a row, so that a plug-in sees those of one file in the backing's order.
 *
 * A change waits only for earlier ones, waiting ones included, so none starves and no two wait for
 * each other. The row is no longer than there are threads.
 */
#ifndef CREMAFS_PLUGIN_TURNS_H
#define CREMAFS_PLUGIN_TURNS_H

#include <pthread.h>
#include <stdint.h>

#include "base/list.h"

struct turns {
    pthread_mutex_t lock; /* a leaf */
    struct list row;      /* oldest first */
};

/* On the stack of the thread that makes the change. */
struct turn {
    uint64_t files[2]; /* 0: none */
    bool is_for_all;

    /* Guarded by the lock. */
    struct list link;
    unsigned blockers;
    pthread_cond_t unblocked;
};

void turns_init(struct turns *turns);
void turn_take(struct turns *turns, struct turn *turn);
void turn_give_up(struct turns *turns, struct turn *turn);

#endif
