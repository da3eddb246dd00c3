/*
 * The system calls on names and attributes of the backing. Each may block, and returns a negative
 * errno or else what its system call does. `fd` may be O_PATH, and no symlink is ever followed.
 *
 * They run with the thread's credentials. Under root_squash the daemon's own may not be enough, so
 * background work is also tried as the owner of `fd`.
 */
#ifndef CREMAFS_BACKING_CALLS_H
#define CREMAFS_BACKING_CALLS_H

#include <dirent.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

/* Whether an error says that a name no longer leads to the file that it did. */
bool backing_is_gone(int error);

/* Gives an O_PATH descriptor number. */
int backing_step(int directory_fd, const char *name);
/*
 * The same for `count` names, each ended by a NUL. It counts as background work, since a program
 * need not be able to search the folders above its working directory. With `enters_last`,
 * the last must be a folder, and is mounted if it is an automount point.
 */
int backing_walk(int directory_fd, const char *names, size_t count, bool enters_last);
/* Opens the inode behind `fd` anew. */
int backing_reopen(int fd, int flags);
/* After that gave EACCES: the same, while the mode lets the owner read and write. */
int backing_reopen_past_mode(int fd, int flags);
/* For reads that no program has made: with O_NOATIME, where that is allowed. */
int backing_reopen_unseen(int fd, int flags);
/* `flags` hold O_CREAT, or O_TMPFILE with the name ".". */
int backing_create(int directory_fd, const char *name, int flags, mode_t mode);
/* For a descriptor that nobody has written through. */
void backing_release(int fd);
/* Has a client with check_must_open forget its attributes of the file. */
void backing_touch(int fd);

/* By the type in `mode`. `target` is for a symlink. */
int backing_make(int directory_fd, const char *name, mode_t mode, dev_t device, const char *target);
int backing_link(int fd, int directory_fd, const char *name);
int backing_remove(int directory_fd, const char *name, int flags);
int backing_rename(int directory_fd, const char *name, int new_directory_fd, const char *new_name,
                   unsigned flags);

int backing_set_owner(int fd, uid_t owner, gid_t group);
int backing_set_mode(int fd, mode_t mode);
int backing_set_size(int fd, uint64_t size);
int backing_set_times(int fd, const struct timespec times[2]);
/* A NULL value removes it. */
int backing_set_xattr(int fd, const char *name, const void *value, size_t size, int flags);

/* One of the ioctls that get or set inode flags, on a regular file or a folder. */
int backing_flags_ioctl(int fd, unsigned command, void *argument);

/* A NULL name lists the names. */
int backing_get_xattr(int fd, const char *name, char *buffer, size_t room);
int backing_read_link(int fd, char *buffer, size_t room);
int backing_get_space(int fd, struct statvfs *space);

struct backing_entry {
    const char *name;
    uint64_t inode;
    mode_t type;
    bool is_renewed; /* the client has just got its attributes from the server */
};

/*
 * Calls `add` for each name of an open directory, until that returns an error. `renews` is for a
 * backing with LISTING_RENEWS.
 */
int backing_list(int fd, bool renews, int (*add)(void *context, const struct backing_entry *entry),
                 void *context);

#endif
