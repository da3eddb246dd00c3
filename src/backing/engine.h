/* Asynchronous reads of backing files, on io_uring or on plain threads. */
#ifndef CREMAFS_BACKING_ENGINE_H
#define CREMAFS_BACKING_ENGINE_H

#include <sys/uio.h>

#include "backing/dropper.h"
#include "base/counters.h"

enum engine_kind {
    ENGINE_AUTO,
    ENGINE_URING,
    ENGINE_THREADS
};

/* Reads beyond this many wait their turn. Callers keep far below it, unless their reads hang. */
enum {
    ENGINE_DEPTH = 1024
};

/* Short reads are continued, so a transfer ends full, at the end of the file, or with an error. */
struct transfer {
    struct descriptor *source;
    uint64_t offset;
    struct iovec *parts; /* used up as the transfer proceeds */
    int part_count;
    bool is_direct;  /* O_DIRECT on the disk tier: soon over, so worth batching */
    bool drops_copy; /* the one that reading leaves in the kernel's page cache */
    /* Runs on a thread of the engine or in engine_host_pump, and must not wait for the backing. */
    void (*done)(struct transfer *transfer);

    uint64_t read_bytes;
    int error;

    unsigned retries;
    struct job job;
    struct queued_read queued;
    struct engine *engine;
    uint64_t issued_ns;
};

struct engine {
    const char *name;
    enum engine_kind kind;
    struct counters *counters;
    struct dropper *dropper;
    atomic_uint unfinished_count;
    void (*submit)(struct engine *engine, struct transfer *transfer);
    void (*destroy)(struct engine *engine);
};

/* ENGINE_AUTO falls back on threads, and logs that. */
int engine_create(enum engine_kind kind, struct counters *counters, struct engine **engine);
/* Never blocks and cannot fail. */
void engine_submit(struct engine *engine, struct transfer *transfer);
/* Waits for the transfers in flight. Returns false if the deadline came first. */
bool engine_drain(struct engine *engine, uint64_t deadline_ns);
/* Accepts NULL. */
void engine_destroy(struct engine *engine);

/*
 * A thread with an event loop may be a host, and run the io_uring transfers that it submits.
 * It must pump, with no lock held, after submitting and whenever the descriptor is readable.
 */
void engine_host_begin(void);
/* Negative while there is none. */
int engine_host_fd(void);
/* Returns false if it must be called again soon. */
bool engine_host_pump(void);
/* Whether the pump should come before more transfers are gathered. */
bool engine_host_is_urgent(void);
/* When the thread's last direct transfer ended; 0 while any of its transfers is in flight. */
uint64_t engine_host_direct_end_ns(void);
/* Waits for the thread's transfers. */
void engine_host_end(void);

/* For the engines themselves. */
int engine_create_uring(struct engine **engine);
int engine_create_threads(struct engine **engine);
/* Accounts for one read's result. Returns whether the transfer needs another. */
bool transfer_advance(struct transfer *transfer, int result);
void transfer_finish(struct transfer *transfer);

#endif
