/*
 * The request threads. Each reads a request, and answers it from memory or hands it on.
 *
 * One, the watcher, waits on the device, and calls the helpers only for a backlog: a reader that
 * blocked there would be woken for every request, which is a third of what a hit costs. While
 * callers follow each reply with another request, the watcher polls for a moment before it sleeps.
 * It is also the engines' host, so a miss mostly starts and ends on it.
 */
#ifndef CREMAFS_DAEMON_LOOP_H
#define CREMAFS_DAEMON_LOOP_H

#include "daemon/session.h"

struct loop;

int loop_start(struct session *session, struct loop **loop);
/* Becomes readable when the connection has ended, as it does on an unmount. */
int loop_ended_fd(const struct loop *loop);
/*
 * Whether the watcher has come back for requests since this last said so. If not, it rouses the
 * watcher, so an idle loop says so the next time and a stuck one never does.
 */
bool loop_has_turned(struct loop *loop);
/* Frees the loop. Returns the error that ended it, or 0. */
int loop_stop(struct loop *loop);

#endif
