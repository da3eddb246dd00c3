/* The requests of cremactl: who may make them, and on which thread they run. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/call.h"
#include "fs/contents.h"
#include "fs/control.h"
#include "fs/names.h"
#include "fs/operations.h"
#include "fs/path.h"
#include "fs/sizing.h"
#include "fs/stats.h"
#include "fs/steer_file.h"

#define LARGEST_SIZE_BYTES (1024 * MIB * MIB)

struct steer_call {
    struct call call;
    int (*act)(struct fs *fs, struct node *node, struct steer_file *steer);
    struct node *target;
    struct steer_file steer;
};

struct resize_call {
    struct call call;
    uint64_t size_bytes;
};

static bool may_steer(uid_t user)
{
    return user == 0 || user == getuid();
}

static int reply_steered(struct call *call, int error, const void *answer, size_t size)
{
    fuse_req_t request = error ? NULL : call_take(call);
    if (request)
        fuse_reply_ioctl(request, 0, answer, size);
    return error;
}

/* Gives a reference. */
static int find_target(struct call *call, const char *name, struct node **target)
{
    struct fs *fs = call->fs;
    struct found found = {0};

    tree_lock(&fs->tree);
    const struct entry *entry = name[0] ? tree_find_entry(&fs->tree, call->node, name) : NULL;
    if (!name[0] || entry_freshness(fs, entry) != EXPIRED)
        found.node = entry ? entry->node : call->node;
    if (found.node)
        found.node->references++;
    tree_unlock(&fs->tree);
    int error = found.node ? 0 : name_find(fs, call->node, name, &found);
    *target = found.node;
    return error;
}

static int run_act(struct call *call)
{
    struct steer_call *pending = (struct steer_call *)call;
    struct fs *fs = call->fs;

    tree_lock(&fs->tree);
    bool is_allowed =
        may_steer(call->caller.uid) || pending->target->status.stat.st_uid == call->caller.uid;
    tree_unlock(&fs->tree);
    int error = is_allowed ? pending->act(fs, pending->target, &pending->steer) : -EPERM;
    node_put(fs, pending->target);
    return reply_steered(call, error, &pending->steer, sizeof(pending->steer));
}

static int run_steer(struct call *call)
{
    struct steer_call *pending = (struct steer_call *)call;
    int error = find_target(call, pending->steer.name, &pending->target);
    if (error || pending->act != steer_evict)
        return error ? error : run_act(call);
    call_submit_waiting(call, run_act);
    return CALL_CONTINUES;
}

static bool is_plain_name(fuse_ino_t parent_id, const char *name)
{
    return memchr(name, '\0', STEER_NAME_BYTES) && !strchr(name, '/') && strcmp(name, ".") != 0 &&
           strcmp(name, "..") != 0 && !is_control_name(parent_id, name);
}

static void steer_file(fuse_req_t request, fuse_ino_t id, const void *argument,
                       int (*act)(struct fs *fs, struct node *node, struct steer_file *steer))
{
    struct steer_file asked;
    memcpy(&asked, argument, sizeof(asked));
    if (is_control_id(id) || !is_plain_name(id, asked.name)) {
        fuse_reply_err(request, EINVAL);
        return;
    }
    struct steer_call *pending = call_create(request, id, NULL, CALL_QUERY, sizeof(*pending));
    if (!pending)
        return;
    pending->act = act;
    memcpy(&pending->steer, &asked, offsetof(struct steer_file, size_bytes));
    call_submit(&pending->call, run_steer);
}

static int run_resize(struct call *call)
{
    return reply_steered(call, sizing_resize(call->fs, ((struct resize_call *)call)->size_bytes),
                         NULL, 0);
}

static void resize(fuse_req_t request, const void *argument)
{
    uint64_t size_bytes;
    memcpy(&size_bytes, argument, sizeof(size_bytes));
    if (size_bytes < MIB || size_bytes > LARGEST_SIZE_BYTES) {
        fuse_reply_err(request, ERANGE);
        return;
    }
    struct resize_call *pending =
        call_create(request, FUSE_ROOT_ID, NULL, CALL_QUERY, sizeof(*pending));
    if (!pending)
        return;
    pending->size_bytes = size_bytes;
    call_submit_waiting(&pending->call, run_resize); /* a hung backing can fill the other pool */
}

/* Called with the tree's lock. Returns false for a file that has gone. */
static bool describe_hot_file(struct fs *fs, const struct hot_file *hot,
                              struct steer_hot_file *shown)
{
    const struct node *node = tree_node(&fs->tree, hot->file_id);
    struct file_holdings held;
    struct path path;

    if (!node || !node->contents || path_make(&fs->tree, node, '/', &path) < 0)
        return false;
    file_get_holdings(node->contents->file, &held);
    *shown = (struct steer_hot_file){hot->read_bytes_a_second, hot->missed_bytes_a_second,
                                     held.size_bytes, held.resident_bytes, ""};
    size_t kept_bytes = min_u64(path.bytes, sizeof(shown->path));
    memcpy(shown->path, path.text + path.bytes - kept_bytes, kept_bytes);
    free(path.text);
    return true;
}

static void reply_hottest(fuse_req_t request, struct fs *fs)
{
    struct hot_file files[STEER_HOTTEST_FILES];
    struct steer_hottest hottest = {0};

    unsigned count = store_hottest(fs->store, files, COUNT_OF(files));
    tree_lock(&fs->tree);
    for (unsigned i = 0; i < count; i++)
        hottest.count += describe_hot_file(fs, &files[i], &hottest.files[hottest.count]);
    tree_unlock(&fs->tree);
    fuse_reply_ioctl(request, 0, &hottest, sizeof(hottest));
}

static void reply_advice(fuse_req_t request, struct fs *fs)
{
    struct steer_advice advice = {0};
    store_advise(fs->store, &advice);
    fuse_reply_ioctl(request, 0, &advice, sizeof(advice));
}

static void reset(fuse_req_t request, struct fs *fs)
{
    stats_reset(fs);
    store_reset_advice(fs->store);
    fuse_reply_ioctl(request, 0, NULL, 0);
}

static void steer(fuse_req_t request, fuse_ino_t id, unsigned command, const void *argument)
{
    switch (command) {
    case STEER_STATUS:
        steer_file(request, id, argument, steer_status);
        break;
    case STEER_WARM:
        steer_file(request, id, argument, steer_warm);
        break;
    case STEER_PIN:
        steer_file(request, id, argument, steer_pin);
        break;
    case STEER_UNPIN:
        steer_file(request, id, argument, steer_unpin);
        break;
    case STEER_EVICT:
        steer_file(request, id, argument, steer_evict);
        break;
    case STEER_RESET:
        reset(request, fs_of(request));
        break;
    case STEER_RESIZE:
        resize(request, argument);
        break;
    case STEER_HOTTEST:
        reply_hottest(request, fs_of(request));
        break;
    case STEER_ADVISE:
        reply_advice(request, fs_of(request));
        break;
    default:
        fuse_reply_err(request, ENOTTY);
    }
}

void op_ioctl(fuse_req_t request, fuse_ino_t id, unsigned command, void *address,
              struct fuse_file_info *info, unsigned flags, const void *argument,
              size_t argument_bytes, size_t answer_bytes)
{
    (void)address, (void)info, (void)answer_bytes;
    size_t due_bytes = _IOC_DIR(command) & _IOC_WRITE ? _IOC_SIZE(command) : 0;

    if (!(flags & FUSE_IOCTL_DIR) || _IOC_TYPE(command) != STEER_KIND || argument_bytes < due_bytes)
        fuse_reply_err(request, ENOTTY);
    else if (command != STEER_ADVISE && command != STEER_STATUS &&
             !may_steer(fuse_req_ctx(request)->uid))
        fuse_reply_err(request, EPERM);
    else
        steer(request, id, command, argument);
}
