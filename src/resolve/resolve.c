#include "resolve/resolve.h"

#include <errno.h>
#include <stdlib.h>

#include "backing/calls.h"
#include "meta/identity.h"
#include "meta/path.h"
#include "open/handle.h"

/* Tries after the first, when our own renames keep moving the node. */
enum {
    MAX_CHASES = 64
};

/* One search for a node. The tree's lock is held except while the backing works. */
struct search {
    struct resolver *resolver;
    struct tree *tree;
    struct node *node;
    struct status *status; /* complete if `wants_stat` or if the inode differs */
    bool wants_stat;
    bool enters; /* it is a folder, and is to be mounted if it is an automount point */
    struct status known;
};

int resolver_stat(struct resolver *resolver, const struct node *node, int fd, struct status *status)
{
    if (status->is_automount) /* NFS gives ESTALE for an export that is not mounted yet */
        return 0;
    /*
     * s3fs fetches attributes only at a file's first open, so open it. If it is open already that
     * would fetch nothing, and s3fs would lose a new file that it has not uploaded yet.
     */
    if (status->traits->check_must_open && S_ISREG(status->stat.st_mode) && node &&
        !(node->open_count && node->contents && contents_count_handles(node->contents).attached))
        backing_touch(fd);
    return backing_stat(resolver->backing, fd, status);
}

/* Returns a descriptor number for what the names lead to, from `start` on. Puts `start`. */
static int follow(struct search *search, struct descriptor *start, const char *names, size_t count)
{
    search->known = search->node->status;
    bool wants_stat = search->wants_stat || search->node->recovery_check;
    tree_unlock(search->tree);
    int fd = start ? backing_walk(start->fd, names, count, search->enters) : -ENOTCONN;
    descriptor_put(start);
    int error = fd < 0 ? fd : backing_identify(search->resolver->backing, fd, search->status);
    if (!error && (wants_stat || !status_same_inode(&search->known, search->status)))
        error = resolver_stat(search->resolver, search->node, fd, search->status);
    if (error)
        backing_release(fd);
    tree_lock(search->tree);
    return error ? error : fd;
}

static bool is_same_inode(const struct search *search)
{
    return search->known.asked_ns >= search->tree->replaced_ns && !search->node->recovery_check &&
           status_same_inode(&search->known, search->status);
}

/* The top is held open, so nothing else would show that another folder has taken its place. */
static void renew_top(struct search *search)
{
    tree_unlock(search->tree);
    bool is_other = backing_renew_top(search->resolver->backing, search->wants_stat);
    tree_lock(search->tree);
    if (is_other)
        tree_note_remount(search->tree, false);
}

/* Gives -EAGAIN if a rename of ours got in the way. */
static int try_first_name(struct search *search)
{
    struct node *node = search->node;
    struct path path;

    if (node == search->tree->root)
        renew_top(search);
    tree_await_moves(search->tree, node);
    uint64_t started_ns = clock_now_ns();
    int error = path_make(search->tree, node, '\0', &path);
    /* A crash costs a node all names but one, so it may have others than the one we removed. */
    bool may_have_name = !node->was_removed || node->was_replaced || node->status.stat.st_nlink > 0;
    if (error)
        return error == -ENOENT && may_have_name ? -ESTALE : error;
    int fd = follow(search, backing_top(search->resolver->backing), path.text, path.name_count);
    free(path.text);
    if (fd < 0 && !backing_is_gone(fd))
        return fd;
    bool is_same = fd >= 0 && is_same_inode(search);
    bool was_moved = !is_same && tree_await_moves(search->tree, node) >= started_ns;
    if (is_same || (fd >= 0 && !was_moved && node_matches(search->tree, node, search->status))) {
        if (search->known.is_automount && !is_same) /* it has the mount's attributes now */
            node_expire(node);
        tree_renumber_node(search->tree, node, search->status);
        return fd;
    }
    backing_release(fd); /* O_PATH: nothing to wait for */
    if (was_moved)
        return -EAGAIN;
    node_distrust_path(node);
    return -ESTALE;
}

static int try_names(struct search *search)
{
    for (unsigned chases = 0, failures = 0; chases <= MAX_CHASES;) {
        int fd = try_first_name(search);
        if (fd == -EAGAIN)
            chases++;
        else if (fd != -ESTALE || ++failures >= node_name_count(search->node))
            return fd;
    }
    return -ESTALE;
}

/* Takes over the descriptor. */
static int try_descriptor(struct search *search, struct descriptor *descriptor,
                          struct resolved *resolved)
{
    int error = descriptor ? 0 : -ESTALE;
    if (descriptor && search->wants_stat) {
        search->known = search->node->status;
        tree_unlock(search->tree);
        error = backing_stat(search->resolver->backing, descriptor->fd, search->status);
        tree_lock(search->tree);
        /* A FUSE backing may answer for whichever file has the name now. */
        if (backing_is_gone(error) ||
            (!error && !status_same_inode(&search->known, search->status) &&
             !node_matches(search->tree, search->node, search->status)))
            error = -ESTALE;
    }
    if (error)
        descriptor_put(descriptor);
    else
        *resolved = (struct resolved){.fd = descriptor->fd, .shared = descriptor};
    return error;
}

/*
 * A client that caches names sees an outside change to them only once it has seen the directory
 * change. So there the directory is asked for its attributes, and look-ups date from that.
 */
static int open_directory(struct resolver *resolver, struct node *directory, bool may_be_cached,
                          struct resolved *resolved)
{
    struct tree *tree = resolver->tree;
    bool caches_names = directory->status.traits->caches_names;
    uint64_t ttl_ns =
        min_u64(directory->ttl_ns, caches_names ? tree->config.negative_ttl_ns : FOREVER_NS);
    bool uses_cache = may_be_cached && (node_first_name(directory) || directory == tree->root);
    struct dirfd dirfd = {0};
    struct status status;

    uint64_t now_ns = clock_now_ns();
    /* There each walk is a call to the server, so work in parallel shares one. */
    for (uint64_t deadline_ns = now_ns + DIRFD_LIFE_NS; uses_cache; now_ns = clock_now_ns()) {
        dirfd = dirfd_cache_find(
            &resolver->dirfds, directory->id,
            max_u64(now_ns - min_u64(DIRFD_LIFE_NS, ttl_ns / 4), tree->remounted_ns));
        bool must_wait = directory->is_being_walked ||
                         (caches_names && directory->changes > directory->pending_changes);
        if (dirfd.descriptor || !must_wait ||
            !lock_wait_until(&tree->lock, &resolver->walk_ended, deadline_ns))
            break;
    }
    if (!dirfd.descriptor) {
        struct search search = {resolver,      tree, directory, &status, .wants_stat = caches_names,
                                .enters = true};
        dirfd = (struct dirfd){.node_id = directory->id, .walked_ns = now_ns};
        directory->is_being_walked = caches_names && ttl_ns > 0;
        int error =
            descriptor_adopt(&resolver->backing->closer, try_names(&search), &dirfd.descriptor);
        directory->is_being_walked = false;
        pthread_cond_broadcast(&resolver->walk_ended);
        if (error)
            return error;
        if (ttl_ns > 0)
            dirfd_cache_add(&resolver->dirfds, dirfd);
    }
    *resolved = (struct resolved){dirfd.descriptor->fd, dirfd.descriptor, dirfd.walked_ns,
                                  caches_names ? dirfd.walked_ns : now_ns};
    return 0;
}

void resolver_await_walk(struct resolver *resolver, const struct node *directory)
{
    uint64_t deadline_ns = clock_now_ns() + DIRFD_LIFE_NS;
    while (directory->is_being_walked &&
           lock_wait_until(&resolver->tree->lock, &resolver->walk_ended, deadline_ns))
        continue;
}

void resolver_note_change_end(struct resolver *resolver)
{
    pthread_cond_broadcast(&resolver->walk_ended);
}

static bool has_dirfd(const struct tree *tree, const struct node *directory)
{
    return directory->status.traits->caches_names ||
           (directory != tree->root && directory->ttl_ns > 0);
}

/* Returns a descriptor number, or a negative one if anything is not as it was. */
static int try_from_parent(struct search *search, bool may_be_cached)
{
    const struct dentry *entry = search->node->moves ? NULL : node_first_name(search->node);
    struct resolved parent;
    char name[PATH_MAX];

    if (!entry || !has_dirfd(search->tree, entry->parent))
        return -ESTALE;
    struct node *directory = node_get(entry->parent);
    snprintf(name, sizeof(name), "%s", entry->name);
    int fd = open_directory(search->resolver, directory, may_be_cached, &parent);
    node_put(search->tree, directory);
    if (fd == 0 && (fd = follow(search, parent.shared, name, 1)) >= 0 && !is_same_inode(search)) {
        backing_release(fd);
        return -ESTALE;
    }
    return fd;
}

static int search_everywhere(struct search *search, unsigned flags, struct resolved *resolved)
{
    struct node *node = search->node;
    bool is_query = flags & RESOLVE_FOR_QUERY;

    search->enters = S_ISDIR(node->status.stat.st_mode) &&
                     !(node->status.is_automount && flags & RESOLVE_NO_AUTOMOUNT);
    if (is_query && search->enters && has_dirfd(search->tree, node) && !search->wants_stat)
        return open_directory(search->resolver, node, true, resolved);
    tree_await_moves(search->tree, node);
    int error = -ESTALE;
    if (node->contents && !(flags & RESOLVE_NAME_FIRST))
        error = try_descriptor(search, contents_descriptor(node->contents, true), resolved);
    if (error != -ESTALE)
        return error;

    uint64_t now_ns = clock_now_ns();
    *resolved = (struct resolved){.fd = -ESTALE, .walked_ns = now_ns, .names_ns = now_ns};
    if (is_query || (flags & RESOLVE_NAME_FIRST && node->status.traits->caches_names))
        resolved->fd = try_from_parent(search, is_query);
    if (backing_is_gone(resolved->fd))
        resolved->fd = try_names(search);
    error = resolved->fd < 0 ? resolved->fd : 0;
    if (!backing_is_gone(error))
        return error;

    bool may_use_others = node->contents && (flags & RESOLVE_NAME_ONLY) != RESOLVE_NAME_ONLY;
    struct descriptor *other = may_use_others ? contents_descriptor(node->contents, false) : NULL;
    if (!other && !(other = retry_find_orphan(&search->resolver->retries, node->id)))
        return error;
    return try_descriptor(search, other, resolved);
}

int resolve(struct resolver *resolver, struct node *node, unsigned flags, struct resolved *resolved,
            struct status *status)
{
    struct status unwanted;
    struct search search = {resolver, resolver->tree, node, status ? status : &unwanted,
                            .wants_stat = status != NULL};
    tree_lock(resolver->tree);
    int error = search_everywhere(&search, flags, resolved);
    tree_unlock(resolver->tree);
    return error;
}

unsigned resolve_flags_for_path(struct resolver *resolver, const struct node *node, pid_t thread)
{
    assert_held(&resolver->tree->lock);
    bool has_no_path = (node->was_removed && !node->was_replaced) ||
                       retry_is_for(&resolver->retries, thread, node->id);
    return has_no_path ? RESOLVE_NAME_FIRST : RESOLVE_NAME_ONLY;
}

int resolver_confirm_path(struct resolver *resolver, const struct node *node, pid_t thread)
{
    assert_held(&resolver->tree->lock);
    return node->may_have_stale_name && !retry_is_for(&resolver->retries, thread, node->id)
               ? -ESTALE
               : 0;
}

void resolved_release(struct resolved *resolved)
{
    if (resolved->shared)
        descriptor_put(resolved->shared);
    else
        backing_release(resolved->fd);
}

int resolver_note_error(struct resolver *resolver, struct node *node, int error)
{
    if (!backing_is_gone(error))
        return error;
    tree_lock(resolver->tree);
    node_distrust_path(node);
    tree_unlock(resolver->tree);
    return -ESTALE;
}

void resolver_expire(struct resolver *resolver, uint64_t now_ns)
{
    dirfd_cache_expire(&resolver->dirfds, now_ns);
    retries_expire(&resolver->retries, now_ns);
}
