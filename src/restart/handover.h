/*
 * The old daemon's side of a restart. It starts the new one and serves on while that prepares.
 * Then it pauses and sends its state. Until MESSAGE_GO it has changed nothing, and can resume.
 */
#ifndef CREMAFS_RESTART_HANDOVER_H
#define CREMAFS_RESTART_HANDOVER_H

#include "restart/launcher.h"
#include "restart/stream.h"

struct handover {
    struct fs *fs;
    struct launcher *launcher;
    const struct puller *puller; /* of the last restart, or NULL */
    struct inheritance *inheritance;
    const char *words; /* the new daemon's arguments, each ended by a NUL */
    size_t word_bytes;
    int supervisor_fd;
    bool has_supervisor; /* if not, we are to become it, should the new daemon need one */
    /* Called often during every wait. Only unless `is_paused` may it use the filesystem. */
    void (*tick)(void *context, bool is_paused);
    void *context;

    /* Results. */
    pid_t successor;
    bool needs_supervisor;
    struct held_files held;

    /* Its own. */
    int socket, state_fd, chunks_fd;
    bool is_paused;
    struct descriptor *top;
    struct job send_job;
};

/* Returns true once the new daemon has the state. Otherwise we serve on, having logged why. */
bool handover_prepare(struct handover *handover);
/* Lets the new daemon serve. Returns whether it does, or else logs an error. */
bool handover_commit(struct handover *handover);
/* Returns once it has the bytes of every page. */
void handover_finish(struct handover *handover);

#endif
