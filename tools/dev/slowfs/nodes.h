/* The files that the kernel knows, one node each, whatever their number of names. */
#ifndef SLOWFS_NODES_H
#define SLOWFS_NODES_H

#include <fcntl.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>

enum {
    NODE_BUCKETS = 1 << 16
};

struct slow_node {
    dev_t device;
    ino_t inode;
    struct file_handle *handle; /* finds the file again; if NULL, `fd` does */
    int fd;
    uint64_t generation;    /* tells it from earlier nodes at the same address */
    uint64_t lookups;       /* guarded by nodes.lock */
    struct slow_node *next; /* guarded by nodes.lock */
};

struct nodes {
    struct slow_node root;
    bool handles_work;
    pthread_mutex_t lock; /* guards all below */
    uint64_t generations;
    struct slow_node *buckets[NODE_BUCKETS];
};

/* A path that leads to the file of a descriptor, for calls that refuse O_PATH descriptors. */
struct proc_path {
    char text[32];
};

int nodes_init(struct nodes *nodes, const char *source);
struct slow_node *nodes_get(struct nodes *nodes, uint64_t id);

/* Counts one lookup of the file behind the O_PATH descriptor `fd`, which stays the caller's. */
int nodes_enter(struct nodes *nodes, int fd, struct stat *attributes, uint64_t *id);
void nodes_forget(struct nodes *nodes, uint64_t id, uint64_t lookups);

/* Returns a new descriptor, good for what O_PATH allows, or a negative errno. */
int nodes_open(const struct nodes *nodes, const struct slow_node *node);

struct proc_path fd_path(int fd);

#endif
