/* Starting threads, and how they are scheduled. */
#ifndef CREMAFS_BASE_THREADS_H
#define CREMAFS_BASE_THREADS_H

#include <pthread.h>
#include <signal.h>

/* Has a handler that does nothing: sending it to a thread ends its blocking call with EINTR. */
#define WAKE_SIGNAL SIGUSR2

/* Starts a joinable thread with a small stack. */
int thread_start(pthread_t *thread, const char *name, void *(*main)(void *), void *argument);
/* The same, for a thread that may hang and so is never waited for. */
int thread_start_detached(const char *name, void *(*main)(void *), void *argument);
/*
 * Starts a joinable thread whose descriptor table is its own, and has only those below `end_fd`.
 * Making it closes a copy of the others, and on a FUSE backing each close is a flush, which can
 * hang or end an upload. So call it before any file of the backing is open.
 */
int thread_start_apart(pthread_t *thread, const char *name, int end_fd, void *(*main)(void *),
                       void *argument);
/* Has the calling thread, and those that it starts, run as soon as they wake, in short turns. */
void thread_prefer_latency(void);
/* Undoes that, for work that takes longer than a short turn. */
void thread_prefer_throughput(void);

#endif
