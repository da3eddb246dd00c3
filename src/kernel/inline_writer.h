/*
 * A call thread that has ended a large write waits a moment for the next request itself. If that
 * is a write, it runs there, with no copy and no hand-over between threads, and the thread waits
 * again. Any other request ends its turn.
 *
 * The kernel offers each request to the device's exclusive epolls in the order of their arrival,
 * until one has a thread waiting. So every such inline writer has its own, and the request loop's
 * is kept last: it gets what no writer is free for, and no request waits behind a write.
 */
#ifndef CREMAFS_KERNEL_INLINE_WRITER_H
#define CREMAFS_KERNEL_INLINE_WRITER_H

#include "kernel/kernel.h"
#include "kernel/payload.h"

struct inline_writers {
    struct kernel *kernel; /* NULL until they are opened, and if there can be none */
    int loop_epoll_fd;

    struct lock lock; /* a leaf; guards the count and the order of the queue */
    unsigned count;
};

/* Returns what the request loop is to poll. */
int inline_writers_open(struct inline_writers *writers, struct kernel *kernel);
void inline_writers_close(struct inline_writers *writers);
/* After a pause, in which a writer may have used up the wake-up of a request that still waits. */
void inline_writers_wake_loop(struct inline_writers *writers);

/* Serves requests for as long as they are writes. For a call thread that holds nothing. */
void inline_writer_serve(struct inline_writers *writers, struct payloads *payloads);
bool inline_writer_is_this_thread(void);
/* For the handler of a write on such a thread, before it waits for the backing. */
void inline_writer_take_request(struct kernel *kernel);

#endif
