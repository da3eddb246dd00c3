/*
 * A pool of threads for work that may block. It grows on demand and shrinks when idle.
 *
 * Jobs take its regular slots in order. Stalled ones (see load.h) open two extra slots each, so
 * that a queue of jobs that hang is soon passed. The extra slots are shared out by quota.h, and a
 * job past its quota waits behind those that hold it.
 */
#ifndef CREMAFS_BASE_WORKERS_H
#define CREMAFS_BASE_WORKERS_H

#include <stdatomic.h>

#include "base/list.h"
#include "base/load.h"
#include "base/quota.h"
#include "base/threads.h"

struct workers;

/* Embedded in its owner, so that submitting cannot fail. `run` may free it. */
struct job {
    struct list link;
    void (*run)(struct job *job);
    const struct quota_path *path;
    struct workers *_Atomic queued_in; /* until it has a slot */
    uint32_t tick;
    bool is_extra;
};

/* `name` is static and at most 15 bytes. Returns NULL without memory or a first thread. */
struct workers *workers_create(const char *name, unsigned regular_slots, unsigned extra_slots);
void workers_submit(struct workers *workers, struct job *job, void (*run)(struct job *job));
/* For work on one file or folder. `path` must last until the job starts. */
void workers_submit_for(struct workers *workers, const struct quota_path *path, struct job *job,
                        void (*run)(struct job *job));
/* Returns whether the job was waiting for a slot of this pool. Then it is not run. */
bool workers_withdraw(struct workers *workers, struct job *job);
/* For a job that goes on to wait for another, under a bound of its own: frees its slot. */
void workers_leave_slot(void);
/* Call it once a tick, or no job ever counts as stalled. */
void workers_tick(struct workers *workers);
/* Waits until no job is queued or running. Returns false if the deadline came first. */
bool workers_drain(struct workers *workers, uint64_t deadline_ns);
/* Runs what is queued, then frees the pool. Accepts NULL. */
void workers_destroy(struct workers *workers);

#endif
