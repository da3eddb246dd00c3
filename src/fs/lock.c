#include "fs/lock.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/pin.h"

/* Past this many owners of one file, F_GETLK may not learn who holds a lock. */
enum {
    MAX_OWNERS_ASKED = 64
};

/* Guarded by the tree's lock. */
struct lock_owner {
    struct list link;
    uint64_t id;
    uint64_t handle_id; /* through which it locked last */
    pid_t pid;
    struct descriptor *descriptor;
};

static struct lock_owner *owner_at(struct list *link)
{
    return container_of(link, struct lock_owner, link);
}

static struct lock_owner *find_owner(struct contents *contents, uint64_t id)
{
    list_for_each (link, &contents->lock_owners)
        if (owner_at(link)->id == id)
            return owner_at(link);
    return NULL;
}

static void remove_owner(struct lock_owner *owner)
{
    list_remove(&owner->link);
    descriptor_retire(owner->descriptor);
    free(owner);
}

bool locks_has_owner(struct contents *contents, uint64_t owner_id)
{
    tree_lock(&contents->fs->tree);
    bool has = find_owner(contents, owner_id) != NULL;
    tree_unlock(&contents->fs->tree);
    return has;
}

/* Returns a reference to the owner's descriptor. A new owner gets `opened`, if that is given. */
static struct descriptor *claim(struct handle *handle, uint64_t owner_id, pid_t pid,
                                struct descriptor *opened)
{
    struct contents *contents = handle->node->contents;
    struct descriptor *descriptor = NULL;

    tree_lock(&handle->fs->tree);
    struct lock_owner *owner = find_owner(contents, owner_id);
    if (!owner && opened && (owner = calloc(1, sizeof(*owner)))) {
        owner->id = owner_id;
        owner->descriptor = descriptor_get(opened);
        list_append(&contents->lock_owners, &owner->link);
    }
    if (owner) {
        owner->handle_id = handle->id;
        owner->pid = pid ? pid : owner->pid;
        descriptor = descriptor_get(owner->descriptor);
    }
    tree_unlock(&handle->fs->tree);
    return descriptor;
}

int locks_descriptor(struct handle *handle, uint64_t owner_id, pid_t pid,
                     struct descriptor **descriptor)
{
    if ((*descriptor = claim(handle, owner_id, pid, NULL)))
        return 0;
    /* The owner may come back through another handle for the other kind of lock. */
    struct descriptor *opened;
    int error = node_open(handle->fs, handle->node, O_RDWR, &opened);
    if (error)
        error =
            node_open(handle->fs, handle->node, handle->flags & (O_ACCMODE | O_APPEND), &opened);
    if (error)
        return error;
    *descriptor = claim(handle, owner_id, pid, opened);
    descriptor_put(opened);
    return *descriptor ? 0 : -ENOLCK;
}

/* A lock conflicts with everyone but its holder. */
static bool holds(const struct descriptor *descriptor, const struct flock *held)
{
    struct flock probe = {.l_type = F_WRLCK, .l_start = held->l_start, .l_len = held->l_len};
    return fcntl(descriptor->fd, F_OFD_GETLK, &probe) == 0 && probe.l_type == F_UNLCK;
}

pid_t locks_find_holder(struct contents *contents, const struct flock *held)
{
    struct lock_owner owners[MAX_OWNERS_ASKED];
    size_t count = 0;
    pid_t holder = 0;

    tree_lock(&contents->fs->tree);
    list_for_each (link, &contents->lock_owners) {
        if (count == COUNT_OF(owners))
            break;
        owners[count] = *owner_at(link);
        descriptor_get(owners[count++].descriptor);
    }
    tree_unlock(&contents->fs->tree);
    for (size_t i = 0; i < count; i++) {
        if (!holder && holds(owners[i].descriptor, held))
            holder = owners[i].pid;
        descriptor_put(owners[i].descriptor);
    }
    return holder;
}

void locks_release_owner(struct contents *contents, uint64_t owner_id)
{
    struct descriptor *descriptor = NULL;

    tree_lock(&contents->fs->tree);
    struct lock_owner *owner = find_owner(contents, owner_id);
    if (owner) {
        descriptor = descriptor_get(owner->descriptor);
        remove_owner(owner);
    }
    tree_unlock(&contents->fs->tree);
    /* The close comes later, and the locks must be gone when the program's close() returns. */
    if (descriptor)
        fcntl(descriptor->fd, F_OFD_SETLK, &(struct flock){.l_type = F_UNLCK});
    descriptor_put(descriptor);
}

void locks_release_handle(struct contents *contents, const struct handle *handle)
{
    list_for_each (link, &contents->lock_owners)
        if (owner_at(link)->handle_id == handle->id)
            remove_owner(owner_at(link));
}
