/* The connection to the kernel: what was agreed with it, and how a request reaches its handler. */
#ifndef CREMAFS_KERNEL_KERNEL_H
#define CREMAFS_KERNEL_KERNEL_H

#include <fuse_lowlevel.h>

#include "kernel/busy.h"
#include "kernel/pools.h"
#include "kernel/retrieve.h"
#include "meta/tree.h"
#include "pages/pages.h"

/* The kernel refuses a buffer that could not hold the largest write and its headers. */
#define REQUEST_BUFFER_BYTES (MAX_REQUEST_BYTES + 4 * KIB)
/* As the `fh` of a getattr, it says that the request is a statx. No handle has this id. */
#define STATX_HANDLE 1

/* Ids below 2^32 are never given to nodes. */
#define CONTROL_FOLDER_ID (ROOT_ID + 1)

/* What is known once the mount is made. */
struct connection {
    struct fuse_session *session;
    const char *mount_point;
    dev_t device; /* of the mount */
    int fd;
    /* For notifications that can wait for a request. They would keep `fd` open after our death. */
    int notify_fd;
    unsigned minor_version; /* of the kernel's protocol */
    bool can_map_direct;
};

/* Decides how many pages are sampled: see sampling.h. */
struct kernel_sampler {
    /* Many programs read only the start of a file, so first pages are sampled apart. */
    struct stratum {
        uint64_t stride_pages;         /* that one sampled page stands for */
        uint64_t ample_stride_pages;   /* up to which the estimate is more exact than it need be */
        uint64_t passed_pages, jitter; /* since the last one; and how far off the next lies */
        unsigned event_count;          /* in this tick */
    } first_pages, other_pages;
    struct recent_pages {
        uint64_t total; /* at the last tick */
        double count;   /* which fades by half in 7 s */
    } counted, missed;
    uint64_t random_state;
    unsigned idle_ticks; /* since a sampled page was last read */
    bool is_redraw_due;
};

struct kernel {
    struct connection connection;
    struct tree *tree;
    struct store *store;
    struct pools *pools;
    uint64_t alias_key; /* see alias.h */
    struct {            /* see control_entry.h */
        struct job job;
        atomic_bool is_kept, has_job;
        _Atomic pid_t thread; /* while it looks the name up */
    } control_entry;
    struct busy busy;
    struct retrievals retrievals;
    pthread_rwlock_t dispatching;  /* shared from the read of a request until its handler returns */
    _Atomic pthread_t sole_reader; /* during a pause, no other thread gets a request; else 0 */

    struct lock lock; /* guards the rest, and every page_cache; comes after that of open files */
    pthread_cond_t invalidation_sent, write_advanced;
    _Atomic uint64_t written_back_bytes; /* of mappings */
    atomic_bool is_metadata_short;       /* a loan keeps its file from being compacted */
    struct list held_loans, idle_loans;  /* the longest idle first */
    bool closed_files_need_loans; /* under kernel_cache=auto, where every handle must be cached */
    struct kernel_sampler sampler;
};

void kernel_init(struct kernel *kernel, struct tree *tree, struct pools *pools, uint64_t secret);

/* Never waits. Returns a negative errno, or a request's size: then call kernel_end_request. */
int kernel_read_request(struct kernel *kernel, char *buffer);
/* Has libfuse call the request's handler. */
void kernel_dispatch(struct kernel *kernel, char *request, size_t size);
/* For a handler: the request as the kernel sent it. */
const void *kernel_raw_request(void);
void kernel_end_request(struct kernel *kernel);
/* Waits for the handlers of all requests that were read so far, such as a release. */
void kernel_await_requests(struct kernel *kernel);
/* The same for those that the kernel has queued too. It must know the node. */
void kernel_await_queue(struct kernel *kernel, uint64_t node_id);

#endif
