/*
 * The frame around every operation:
 *
 *     if (call_begin(&call, ...))
 *         call_check(&call, some_system_call(call.fd));
 *     if (call_end(&call))
 *         fuse_reply_something(request, ...);
 */
#ifndef SLOWFS_CALL_H
#define SLOWFS_CALL_H

#include "slowfs.h"

#include <fuse_lowlevel.h>

struct slow_call {
    fuse_req_t request;
    struct slowfs *fs;
    struct slow_node *node;
    struct verdict verdict;
    int fd;       /* the open file if the call has one, or else an O_PATH descriptor of the node */
    bool owns_fd; /* closed by call_end() */
    int other_fd; /* an O_PATH descriptor of the second node of a rename or link, or -1 */
    int error;    /* the first failure, as a negative errno */
};

/* Suffers what the rules say. Returns whether to do the work. `file` may be NULL. */
bool call_begin(struct slow_call *call, fuse_req_t request, enum operation operation, fuse_ino_t id,
                const struct fuse_file_info *file);

/* The same for a rename or a link, which has a second node. */
bool call_begin_with_other(struct slow_call *call, fuse_req_t request, enum operation operation,
                           fuse_ino_t id, fuse_ino_t other_id);

/* Notes the errno of a system call that returned a negative `result`. Returns true on success. */
bool call_check(struct slow_call *call, int64_t result);

/* The same for a function that returns a negative errno. */
bool call_check_status(struct slow_call *call, int status);

/* Answers a failed call and returns false. After true, the answer is the caller's to send. */
bool call_end(struct slow_call *call);

/* Ends a call whose answer is only success or failure. */
void call_end_with_status(struct slow_call *call);

/* Fills in an entry for the O_PATH descriptor `fd` (or a failed open's -1), and closes it. */
bool call_make_entry(struct slow_call *call, int fd, struct fuse_entry_param *entry);

void add_name_operations(struct fuse_lowlevel_ops *operations);
void add_data_operations(struct fuse_lowlevel_ops *operations);

#endif
