/*
 * Starts a new daemon. A child would close its copies of our descriptors, and on a FUSE backing
 * each close is a flush. So a thread does it that has none of them: see thread_start_apart.
 */
#ifndef CREMAFS_RESTART_LAUNCHER_H
#define CREMAFS_RESTART_LAUNCHER_H

#include <sys/types.h>

/*
 * Runs `program` with these words, each ended by a NUL, and with `socket` as its TAKEOVER_FD.
 * Returns its pid or a negative errno. For a process that has no file of the backing open.
 */
pid_t spawn_daemon(const char *program, const char *words, size_t word_bytes, int socket);

struct launcher;

/* Call it before any file of the backing is open. */
int launcher_create(struct launcher **launcher);
/* Has spawn_daemon called. Returns a descriptor that is readable once that has ended. */
int launcher_send(struct launcher *launcher, const char *program, const char *words,
                  size_t word_bytes, int socket);
/* Its result, or -ETIMEDOUT if there is none yet. */
pid_t launcher_receive(struct launcher *launcher);
/* Accepts NULL. */
void launcher_destroy(struct launcher *launcher);

#endif
