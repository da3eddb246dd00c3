/*
 * The request threads. Each reads a request, and answers it from memory or hands it on.
 *
 * One thread watches the device, and wakes others only for a backlog: a reader that blocked there
 * would be woken for every request, and that is half of what a hit costs. While callers follow each
 * reply with another request, the watcher polls for a moment before it sleeps.
 */
#ifndef CREMAFS_DAEMON_LOOP_H
#define CREMAFS_DAEMON_LOOP_H

#include "daemon/session.h"

struct loop;

int loop_start(struct session *session, struct loop **loop);
/* Becomes readable when the connection has ended, as it does on an unmount. */
int loop_ended_fd(const struct loop *loop);
/*
 * Whether a thread has read the device, and dealt with what it found, since this last said so. If
 * none has, it prompts one to, so an idle loop says so the next time and a stuck one never does.
 */
bool loop_has_turned(struct loop *loop);
/* Frees the loop. Returns the error that ended it, or 0. */
int loop_stop(struct loop *loop);

#endif
