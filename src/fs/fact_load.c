#include "fs/fact_load.h"

#include <errno.h>
#include <linux/limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "fs/listing.h"
#include "fs/shortcut.h"

struct fact_refresh {
    struct job job;
    struct fs *fs;
    struct node *node;
    struct fact *old;
};

static int ask_backing(int fd, enum fact_kind kind, const char *name, char *buffer, size_t room)
{
    if (kind == FACT_LINK_TARGET)
        return or_errno(readlinkat(fd, "", buffer, room));
    if (kind == FACT_XATTR_NAMES)
        return or_errno(listxattr(fd_path(fd).text, buffer, room));
    int size = or_errno(getxattr(fd_path(fd).text, name, buffer, room));
    /* Any other answer about an ACL would make the kernel deny the access itself. */
    bool is_acl = strncmp(name, ACL_PREFIX, strlen(ACL_PREFIX)) == 0;
    return size == -EOPNOTSUPP && is_acl ? -ENODATA : size;
}

static int read_fact(int fd, enum fact_kind kind, const char *name, struct fact **fact)
{
    char buffer[XATTR_SIZE_MAX];
    uint64_t asked_ns = clock_now_ns();
    int size = ask_backing(fd, kind, name, buffer, sizeof(buffer));
    if (size < 0 && size != -ENODATA && size != -EOPNOTSUPP)
        return size;
    *fact = fact_create(kind, name, size < 0 ? 0 : size, asked_ns);
    if (!*fact)
        return -ENOMEM;
    (*fact)->error = size < 0 ? size : 0;
    memcpy((*fact)->data, buffer, (*fact)->size);
    return 0;
}

int fact_load(struct fs *fs, struct node *node, enum fact_kind kind, const char *name,
              struct fact **fact)
{
    if (kind == FACT_LISTING)
        return listing_load(fs, node, fact);
    struct pin pin;
    int error = shortcut_pin_node(fs, node, &pin);
    if (error)
        return error;
    error = read_fact(pin.fd, kind, name, fact);
    pin_release(&pin);
    if (!error)
        fact_remember(fs, node, *fact);
    return error;
}

static void run_refresh(struct job *job)
{
    struct fact_refresh *refresh = container_of(job, struct fact_refresh, job);
    struct fact *fact;

    if (fact_load(refresh->fs, refresh->node, refresh->old->kind, refresh->old->name, &fact) == 0)
        fact_put(fact);
    fact_put(refresh->old);
    node_put(refresh->fs, refresh->node);
    free(refresh);
}

/* Called with the tree's lock. One try for each fact: after a failure it just expires. */
static void start_refresh(struct fs *fs, struct node *node, struct fact *fact)
{
    struct fact_refresh *refresh =
        fact->was_refreshed || fs->is_stopping ? NULL : malloc(sizeof(*refresh));
    if (!refresh)
        return;
    *refresh = (struct fact_refresh){.fs = fs, .node = node, .old = fact};
    fact->was_refreshed = true;
    fact->references++;
    node->references++;
    workers_submit(fs->call_workers, &refresh->job, run_refresh);
}

struct fact *fact_recall(struct fs *fs, uint64_t node_id, enum fact_kind kind, const char *name)
{
    tree_lock(&fs->tree);
    struct node *node = tree_node(&fs->tree, node_id);
    struct fact *fact = node ? fact_peek(fs, node, kind, name) : NULL;
    if (fact) {
        fact->references++;
        if (freshness(fs, node, fact->checked_ns) == AGEING)
            start_refresh(fs, node, fact);
    }
    tree_unlock(&fs->tree);
    count(&fs->counters, fact ? COUNT_META_HITS : COUNT_META_MISSES, 1);
    return fact;
}
