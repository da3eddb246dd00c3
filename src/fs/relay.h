/*
 * A call thread that has ended a large write waits a moment for the next request itself. If that
 * is a write, it runs there, with no copy and no hand-over between threads, and the thread waits
 * again. Any other request ends its turn.
 *
 * The kernel offers each request to the device's exclusive epolls in the order of their arrival,
 * until one has a thread waiting. So every relay has its own, and the request loop's is kept last:
 * it gets what no relay is free for, and no request waits behind a write.
 */
#ifndef CREMAFS_FS_RELAY_H
#define CREMAFS_FS_RELAY_H

#include <pthread.h>
#include <stdbool.h>

struct fs;

struct relays {
    int device_fd;
    int loop_epoll_fd; /* -1 if there are no relays */

    pthread_mutex_t lock; /* a leaf; guards the count and the order of the queue */
    unsigned count;
};

void relays_init(struct relays *relays);
/* If this is not called, or fails, there are no relays. */
void relays_open(struct relays *relays, int device_fd);
void relays_close(struct relays *relays);

/* Serves requests for as long as they are writes. For a call thread that holds nothing. */
void relay_writes(struct fs *fs);
bool relay_is_this_thread(void);

#endif
