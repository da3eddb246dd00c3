/* The daemon's dealings with those that come after it, and with its supervisor: see restart/. */
#ifndef CREMAFS_DAEMON_SUCCESSION_H
#define CREMAFS_DAEMON_SUCCESSION_H

#include "daemon/daemon.h"

/* For respawn. Returns only in the child, with 0; or with a negative errno. */
int succession_fork_supervisor(struct daemon *daemon);
/* Tells the guard and the supervisor what to do if we die. */
void succession_arm(struct daemon *daemon);
/* Tells the supervisor again, if the backing's mount or the size has changed. */
void succession_review(struct daemon *daemon);
/* From now on, our death ends the mount. */
void succession_cancel(struct daemon *daemon);
void succession_lose_supervisor(struct daemon *daemon);

/* Carries out a cremactl restart, if one is waiting. Does not return if that succeeds. */
void succession_restart(struct daemon *daemon);
/* The main function of what is left of an old daemon. It is run with REMAIN_FLAG first. */
#define REMAIN_FLAG "--remain"
int succession_remain(int argc, char *const argv[]);

#endif
