/*
 * The control socket. A client connects and sends one line. It gets the command's output and then
 * a last line, `ok` or `error: CAUSE`. The socket is outside the mount, so it works during stalls.
 */
#ifndef SLOWFS_CONTROL_H
#define SLOWFS_CONTROL_H

#include "slowfs.h"

struct control_socket {
    struct slowfs *fs;
    int listener;
};

int control_listen(struct control_socket *control, const char *socket_path);

/* Serves commands on a thread of its own for as long as the process lives. */
int control_start(struct control_socket *control);

/* Sends one command and prints the answer. Returns an exit status. */
int control_send(const char *socket_path, char **words);

#endif
