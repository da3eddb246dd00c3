/*
 * What daemons and their supervisor say to each other, over SOCK_SEQPACKET sockets.
 *
 * Every later release must understand all of it. So add kinds and descriptors at the end of their
 * lists, and fields under new tags. Raise STATE_VERSION when an older reader would go
 * wrong without what was added, and go on reading the older versions. tests/stored has recordings.
 */
#ifndef CREMAFS_RESTART_PROTOCOL_H
#define CREMAFS_RESTART_PROTOCOL_H

#include <stdbool.h>

#include "base/message.h"
#include "base/units.h"

enum {
    UNTAGGED_STATE_VERSION = 1,
    STATE_VERSION = 2,
    TAKEOVER_FD = 3, /* where a new daemon finds the socket to whoever started it */
    MESSAGE_TEXT_BYTES = 64 * KIB
};

enum message_kind {
    /* Between the old daemon, or the supervisor, and the new one. */
    MESSAGE_GREETING = 1, /* its value says whether there is a supervisor already */
    MESSAGE_REFUSED,      /* in place of any answer; the text says why */
    MESSAGE_READY,        /* to take the state, so the old one pauses */
    MESSAGE_DESCRIPTOR,   /* of an open file, then the socket to its holder */
    MESSAGE_LOADED,       /* the value says whether it needs a supervisor */
    MESSAGE_GO,           /* from here on the old one never serves again */
    MESSAGE_SERVING,

    /* To the supervisor. */
    MESSAGE_SUPERVISE, /* the value is the daemon to watch from now on */
    MESSAGE_KEEP,      /* the greeting and the arguments for a respawn; with neither, none is due */
    MESSAGE_NOTIFY,    /* the text is for the service manager */
    MESSAGE_DIED,      /* from the guard of the daemon that the value names */
    MESSAGE_STOPPED    /* the value is the daemon's exit status */
};

/* The descriptors of a greeting. */
enum passed_fd {
    FD_INHERITANCE,
    FD_CONNECTION, /* /dev/fuse. Nobody reads it, and it keeps the mount alive */
    FD_TOP,        /* of the backing; none while that is away */
    FD_SUPERVISOR,

    /* Only for a restart. */
    FD_DEVICE, /* the clone of /dev/fuse that requests are read from */
    FD_STATE,
    FD_CHUNKS,

    /* Only for a respawn. */
    FD_PROGRAM,
    FD_ABORT,
    FD_JOURNAL_NODES,
    FD_JOURNAL_NAMES,
    FD_JOURNAL_HANDLES
};

/* The state, in the order in which it is sent, but for its end. */
enum record_kind {
    RECORD_END = 1,
    RECORD_INHERITANCE,
    RECORD_PAUSED,
    RECORD_STORE,
    RECORD_POLICY,
    RECORD_NODE,
    RECORD_PAGE_SET,
    RECORD_CONTENTS,
    RECORD_FILE,
    RECORD_ATTRIBUTE,
    RECORD_LISTED,
    RECORD_DENTRY,
    RECORD_TREE,
    RECORD_PAGE,
    RECORD_COUNTERS,
    RECORD_HANDLE,
    RECORD_LOCK_RANGE,
    RECORD_RETAINING, /* only in version 1, and skipped */
    RECORD_REQUEST,
    RECORD_RETRY,
    RECORD_SNAPSHOT,
    RECORD_KINDS
};

struct message {
    uint32_t kind, value;
    char text[MESSAGE_TEXT_BYTES + 1]; /* a NUL follows it */
    size_t text_bytes;
    int fds[MAX_MESSAGE_FDS];
};

/* Leaves it without a text, and with every descriptor -1. */
void message_init(struct message *message, enum message_kind kind, uint32_t value);
int protocol_send(int socket, const struct message *message);
int protocol_send_value(int socket, enum message_kind kind, uint32_t value);
int protocol_send_text(int socket, enum message_kind kind, const char *text);
/* The descriptors become the caller's. After a failure there are none. */
int protocol_receive(int socket, struct message *message);
/* Gives -EPROTO for a message of another kind. */
int protocol_expect(int socket, enum message_kind kind, struct message *message);

#endif
