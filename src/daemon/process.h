/* The daemon as a process: its limits, its signals and its move to the background. */
#ifndef CREMAFS_DAEMON_PROCESS_H
#define CREMAFS_DAEMON_PROCESS_H

#include <stdbool.h>

/* Were one closed, a backing file could take its number, and get our log lines. */
void process_guard_standard_descriptors(void);
/* Call it before any thread starts. Returns a descriptor that a signal makes readable. */
int process_prepare(void);
/* SIGTERM, SIGINT or SIGHUP; or 0. */
int process_take_signal(int signal_fd);
/*
 * Forks. The parent waits, and exits with 0 once process_announce has been called, or else as the
 * child does. Returns in the child, with the descriptor for process_announce or a negative errno.
 */
int process_fork(void);
/* Leaves the working directory, and in the background the terminal too. */
void process_detach(bool is_foreground);
/* Lets the parent of process_fork exit. Does nothing for a negative descriptor. */
void process_announce(int ready_fd);

#endif
