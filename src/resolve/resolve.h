/*
 * Finds a node in the backing, for the length of one operation.
 *
 * No descriptor is kept for a node that is not open. It is reached by its names from the top, and
 * what is found there must be the same file. If it is not, the answer is ESTALE, on which the
 * kernel looks the path up afresh. Everything here may block.
 */
#ifndef CREMAFS_RESOLVE_RESOLVE_H
#define CREMAFS_RESOLVE_RESOLVE_H

#include "backing/backing.h"
#include "meta/tree.h"
#include "resolve/dirfd_cache.h"
#include "resolve/retry.h"

struct resolver {
    struct tree *tree;
    struct backing *backing;
    struct dirfd_cache dirfds;
    pthread_cond_t walk_ended; /* with the tree's lock */
    struct retries retries;
};

/* Without any, a current descriptor of an open file is tried first, then names, then any other. */
enum resolve_flags {
    RESOLVE_FOR_QUERY = 1,  /* may start from the dirfd cache */
    RESOLVE_NAME_FIRST = 2, /* for what the program did by path */
    RESOLVE_NAME_ONLY = 4 | RESOLVE_NAME_FIRST,
    RESOLVE_NO_AUTOMOUNT = 8, /* for what `ls -l` asks, which must not mount every point it lists */
};

struct resolved {
    int fd;                    /* may be O_PATH */
    struct descriptor *shared; /* set unless it was walked to just now */
    uint64_t walked_ns;
    uint64_t names_ns; /* of a directory: look-ups in it are at least this new */
};

/* With `status`, it also asks the backing for the attributes. Release it only after success. */
int resolve(struct resolver *resolver, struct node *node, unsigned flags, struct resolved *resolved,
            struct status *status);
/* For what a program does by path. A file without a name is reached only by /proc/self/fd. */
unsigned resolve_flags_for_path(struct resolver *resolver, const struct node *node, pid_t thread);
/* Gives -ESTALE if the kernel must first look the path up again, before the file is changed. */
int resolver_confirm_path(struct resolver *resolver, const struct node *node, pid_t thread);
/*
 * Both need the tree's lock, and keep a folder's stat and our own change of its names apart. If
 * they overlap, NFS sees a change that it cannot account for, and looks up every name again.
 */
void resolver_await_walk(struct resolver *resolver, const struct node *directory);
void resolver_note_change_end(struct resolver *resolver);
void resolved_release(struct resolved *resolved);
/* A forced stat of what was just identified under a name of the node, which may be NULL. */
int resolver_stat(struct resolver *resolver, const struct node *node, int fd,
                  struct status *status);
/* Turns an error that says the node is gone into -ESTALE, and has its path looked up again. */
int resolver_note_error(struct resolver *resolver, struct node *node, int error);
/* Closes the descriptors that it has kept for long enough at this time. */
void resolver_expire(struct resolver *resolver, uint64_t now_ns);

#endif
