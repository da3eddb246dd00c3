/* The new daemon's side of a restart or a respawn. The steps log their failures. */
#ifndef CREMAFS_RESTART_TAKEOVER_H
#define CREMAFS_RESTART_TAKEOVER_H

#include "restart/journal.h"
#include "restart/stream.h"

struct takeover {
    struct inheritance inheritance;
    int fds[MAX_MESSAGE_FDS];
    bool is_respawn, has_supervisor;
    struct state state;
    void *heap_end;
};

bool takeover_begin(struct takeover *takeover);
/* After this, the old daemon has let go of the tiers and stopped its plug-in. */
bool takeover_await_pause(struct takeover *takeover);
/* Set the state's `size_bytes` first. A respawn gives the dead daemon's journal. */
bool takeover_load(struct takeover *takeover, struct fs *fs, struct journal **journal);
/* Returns true once the mount is ours. */
bool takeover_commit(struct takeover *takeover, bool needs_supervisor);
/* Goes on with the old daemon's work. Call it before the first request is read. */
void takeover_resume(struct takeover *takeover, struct fs *fs);
void takeover_announce(struct takeover *takeover);
/* Sends the last error that was logged. */
void takeover_refuse(void);

#endif
