/*
 * On an object store, closing any copy of a written file's descriptor ends its upload, and later
 * writes fail. So the old process keeps its copy until the new daemon closes the file, which it
 * hears on a socket: see close_with_holder.
 */
#ifndef CREMAFS_RESTART_HOLDER_H
#define CREMAFS_RESTART_HOLDER_H

#include "backing/descriptor.h"

struct held_file {
    int fd, socket;
    int earlier_fd; /* the socket to a still older holder, or 0 */
};

/* Ready when zeroed. */
struct held_files {
    struct held_file *files;
    size_t count;
};

/* Gives the end of the socket that is for the new daemon. */
int held_files_add(struct held_files *held, const struct descriptor *descriptor, int *socket);
bool held_files_include(const struct held_files *held, const struct descriptor *descriptor);
/* After a restart that failed. The files stay open. */
void held_files_cancel(struct held_files *held);
/* Closes each file when its time has come. Returns when none is left. */
void held_files_serve(struct held_files *held);

#endif
