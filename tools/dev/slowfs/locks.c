/* A list of lock holders. It stays short: only files that are locked now are in it. */
#include "locks.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

struct holder {
    struct lock_owner owner;
    int fd;
    struct holder *next;
};

static bool same_owner(const struct lock_owner *a, const struct lock_owner *b)
{
    return a->node == b->node && a->id == b->id;
}

static bool same_open_file(const struct lock_owner *a, const struct lock_owner *b)
{
    return a->file_fd == b->file_fd;
}

static struct holder *find_or_add(struct locks *locks, const struct lock_owner *owner)
{
    for (struct holder *holder = locks->holders; holder; holder = holder->next)
        if (same_owner(&holder->owner, owner))
            return holder;

    struct proc_path path = fd_path(owner->file_fd);
    int fd = open(path.text, O_RDWR);
    if (fd < 0)
        fd = open(path.text, fcntl(owner->file_fd, F_GETFL) & O_ACCMODE);
    if (fd < 0)
        return NULL;
    struct holder *holder = malloc(sizeof *holder);
    if (!holder) {
        close(fd);
        return NULL;
    }
    *holder = (struct holder){.owner = *owner, .fd = fd, .next = locks->holders};
    locks->holders = holder;
    return holder;
}

int locks_apply(struct locks *locks, const struct lock_owner *owner, int command,
                struct flock *range)
{
    range->l_pid = 0;
    pthread_mutex_lock(&locks->lock);
    struct holder *holder = find_or_add(locks, owner);
    int result = holder && fcntl(holder->fd, command, range) == 0 ? 0 : -errno;
    pthread_mutex_unlock(&locks->lock);
    if (range->l_pid < 0)
        range->l_pid = 0;
    return result;
}

static void drop_matching(struct locks *locks, const struct lock_owner *owner,
                          bool (*matches)(const struct lock_owner *, const struct lock_owner *))
{
    pthread_mutex_lock(&locks->lock);
    for (struct holder **link = &locks->holders; *link;) {
        struct holder *holder = *link;
        if (matches(&holder->owner, owner)) {
            *link = holder->next;
            close(holder->fd);
            free(holder);
        } else {
            link = &holder->next;
        }
    }
    pthread_mutex_unlock(&locks->lock);
}

void locks_drop_owner(struct locks *locks, const struct lock_owner *owner)
{
    drop_matching(locks, owner, same_owner);
}

void locks_drop_file(struct locks *locks, int file_fd)
{
    drop_matching(locks, &(struct lock_owner){.file_fd = file_fd}, same_open_file);
}
