/*
 * The node table. Where it may, a node holds a file handle, as an NFS client does: trees of any
 * size then cost no descriptors, and a removed file turns stale. Handles need privilege, so
 * without it a node holds a descriptor, and the descriptor limit bounds the tree.
 */
#include "nodes.h"

#include <errno.h>
#include <fuse_lowlevel.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct proc_path fd_path(int fd)
{
    struct proc_path path;
    snprintf(path.text, sizeof path.text, "/proc/self/fd/%d", fd);
    return path;
}

static struct file_handle *handle_of(int fd)
{
    struct file_handle *handle = malloc(sizeof *handle + MAX_HANDLE_SZ);
    if (!handle)
        return NULL;
    int mount_id;
    handle->handle_bytes = MAX_HANDLE_SZ;
    if (name_to_handle_at(fd, "", handle, &mount_id, AT_EMPTY_PATH) == 0)
        return handle;
    free(handle);
    return NULL;
}

static bool handles_work(int directory_fd)
{
    struct file_handle *handle = handle_of(directory_fd);
    int fd = handle ? open_by_handle_at(directory_fd, handle, O_PATH) : -1;
    free(handle);
    if (fd >= 0)
        close(fd);
    return fd >= 0;
}

int nodes_init(struct nodes *nodes, const char *source)
{
    struct stat attributes;
    int fd = open(source, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0 || fstat(fd, &attributes) < 0)
        return -errno;
    nodes->root =
        (struct slow_node){.device = attributes.st_dev, .inode = attributes.st_ino, .fd = fd};
    nodes->handles_work = handles_work(fd);
    return -pthread_mutex_init(&nodes->lock, NULL);
}

struct slow_node *nodes_get(struct nodes *nodes, uint64_t id)
{
    // NOLINTNEXTLINE(performance-no-int-to-ptr): a node's id is its address
    return id == FUSE_ROOT_ID ? &nodes->root : (struct slow_node *)(uintptr_t)id;
}

/* A descriptor keeps an inode number from being reused. A handle does not, but tells. */
static bool same_file(const struct slow_node *a, const struct slow_node *b)
{
    if (a->device != b->device || a->inode != b->inode)
        return false;
    if (!a->handle || !b->handle)
        return a->handle == b->handle;
    return a->handle->handle_bytes == b->handle->handle_bytes &&
           memcmp(a->handle->f_handle, b->handle->f_handle, a->handle->handle_bytes) == 0;
}

static void node_free(struct slow_node *node)
{
    if (node->fd >= 0)
        close(node->fd);
    free(node->handle);
    free(node);
}

static struct slow_node *node_new(const struct nodes *nodes, int fd, const struct stat *attributes)
{
    struct slow_node *node = malloc(sizeof *node);
    if (!node)
        return NULL;
    *node = (struct slow_node){.device = attributes->st_dev, .inode = attributes->st_ino, .fd = -1};
    if (nodes->handles_work && node->device == nodes->root.device)
        node->handle = handle_of(fd);
    if (!node->handle)
        node->fd = dup(fd);
    if (node->handle || node->fd >= 0)
        return node;
    free(node);
    return NULL;
}

int nodes_enter(struct nodes *nodes, int fd, struct stat *attributes, uint64_t *id)
{
    if (fstat(fd, attributes) < 0)
        return -errno;
    struct slow_node *fresh = node_new(nodes, fd, attributes);
    if (!fresh)
        return -errno;

    pthread_mutex_lock(&nodes->lock);
    struct slow_node **link = &nodes->buckets[fresh->inode % NODE_BUCKETS];
    while (*link && !same_file(*link, fresh))
        link = &(*link)->next;
    if (!*link) {
        fresh->generation = ++nodes->generations;
        *link = fresh;
        fresh = NULL;
    }
    (*link)->lookups++;
    *id = (uintptr_t)*link;
    pthread_mutex_unlock(&nodes->lock);

    if (fresh)
        node_free(fresh);
    return 0;
}

void nodes_forget(struct nodes *nodes, uint64_t id, uint64_t lookups)
{
    if (id == FUSE_ROOT_ID)
        return;
    struct slow_node *node = nodes_get(nodes, id);

    pthread_mutex_lock(&nodes->lock);
    node->lookups -= lookups;
    bool unused = node->lookups == 0;
    if (unused) {
        struct slow_node **link = &nodes->buckets[node->inode % NODE_BUCKETS];
        while (*link != node)
            link = &(*link)->next;
        *link = node->next;
    }
    pthread_mutex_unlock(&nodes->lock);

    if (unused)
        node_free(node);
}

int nodes_open(const struct nodes *nodes, const struct slow_node *node)
{
    int fd = node->handle ? open_by_handle_at(nodes->root.fd, node->handle, O_PATH) : dup(node->fd);
    if (fd >= 0)
        return fd;
    /* ext4 says ENOMEM for a handle whose inode number is just being given to a new file. */
    return errno == ENOMEM ? -ESTALE : -errno;
}
