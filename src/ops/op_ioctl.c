/* The requests of cremactl: who may make them, and on which thread they run. */
#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "check/lookup.h"
#include "ops/call.h"

#define LARGEST_SIZE_BYTES (1024 * MIB * MIB)

struct file_call {
    struct call call;
    file_action *act;
    struct node *target;
    struct control_file argument;
};

struct resize_call {
    struct call call;
    uint64_t size_bytes;
};

static bool may_control(uid_t user)
{
    return user == 0 || user == getuid();
}

static int reply_answer(struct call *call, int error, const void *answer, size_t size)
{
    fuse_req_t request = error ? NULL : call_take(call);
    if (request)
        fuse_reply_ioctl(request, 0, answer, size);
    return error;
}

/* Gives a reference. */
static int find_target(struct call *call, const char *name, struct node **target)
{
    struct tree *tree = call->ops->tree;
    struct found found = {0};

    tree_lock(tree);
    const struct dentry *entry = name[0] ? tree_find_entry(tree, call->node, name) : NULL;
    if (!name[0] || entry_freshness(tree, entry) != EXPIRED)
        found.node = node_get(entry ? entry->node : call->node);
    tree_unlock(tree);
    int error = found.node ? 0 : name_find(call->ops->checker, call->node, name, &found, NULL);
    *target = found.node;
    return error;
}

static int run_act(struct call *call)
{
    struct file_call *pending = (struct file_call *)call;
    struct tree *tree = call->ops->tree;

    tree_lock(tree);
    bool is_allowed =
        may_control(call->caller.uid) || pending->target->status.stat.st_uid == call->caller.uid;
    tree_unlock(tree);
    int error =
        is_allowed ? pending->act(call->ops->control, pending->target, &pending->argument) : -EPERM;
    node_put(tree, pending->target);
    return reply_answer(call, error, &pending->argument, sizeof(pending->argument));
}

static int run_file_call(struct call *call)
{
    struct file_call *pending = (struct file_call *)call;
    int error = find_target(call, pending->argument.name, &pending->target);
    if (error || pending->act != control_evict)
        return error ? error : run_act(call);
    call_submit_waiting(call, run_act);
    return CALL_CONTINUES;
}

static bool is_plain_name(fuse_ino_t parent_id, const char *name)
{
    return memchr(name, '\0', CONTROL_NAME_BYTES) && !strchr(name, '/') && strcmp(name, ".") != 0 &&
           strcmp(name, "..") != 0 && !is_control_name(parent_id, name);
}

static void submit_file_call(fuse_req_t request, fuse_ino_t id, const void *argument,
                             file_action *act)
{
    struct control_file asked;
    memcpy(&asked, argument, sizeof(asked));
    if (is_control_id(id) || !is_plain_name(id, asked.name)) {
        fuse_reply_err(request, EINVAL);
        return;
    }
    struct file_call *pending = call_create(request, id, NULL, CALL_QUERY, sizeof(*pending));
    if (!pending)
        return;
    pending->act = act;
    /*
     * Root may warm what only its owner can read. Another user only asks about a file of
     * their own.
     */
    pending->call.user = may_control(pending->call.caller.uid) ? AS_DAEMON : AS_CALLER;
    memcpy(&pending->argument, &asked, offsetof(struct control_file, size_bytes));
    call_submit(&pending->call, run_file_call);
}

static int run_resize(struct call *call)
{
    return reply_answer(
        call, control_resize(call->ops->control, ((struct resize_call *)call)->size_bytes), NULL,
        0);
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
    call_submit_waiting(&pending->call, run_resize); /* it may wait for the kernel to drop pages */
}

static void reply_hottest(fuse_req_t request, struct control *control)
{
    struct control_hot_files hottest = {0};
    control_hottest(control, &hottest);
    fuse_reply_ioctl(request, 0, &hottest, sizeof(hottest));
}

static void reply_advice(fuse_req_t request, struct control *control)
{
    struct control_advice advice = {0};
    advisor_forecast(store_advisor(control->store), &advice);
    fuse_reply_ioctl(request, 0, &advice, sizeof(advice));
}

static void reset(fuse_req_t request, struct control *control)
{
    stats_reset(control);
    advisor_reset(store_advisor(control->store));
    fuse_reply_ioctl(request, 0, NULL, 0);
}

static void restart(fuse_req_t request, const void *argument)
{
    struct ops *ops = ops_of(request);
    if (atomic_exchange(&ops->is_restarting, true)) {
        fuse_reply_err(request, EBUSY);
        return;
    }
    ops->restart = (struct control_restart){0};
    memcpy(&ops->restart, argument, offsetof(struct control_restart, daemon_pid));
    ops->restart.options[CONTROL_TEXT_BYTES - 1] = '\0';
    ops->restart.directory[CONTROL_TEXT_BYTES - 1] = '\0';
    ops->restart_request = request;
}

static void dispatch(fuse_req_t request, fuse_ino_t id, unsigned command, const void *argument)
{
    switch (command) {
    case CONTROL_STATUS:
        submit_file_call(request, id, argument, control_status);
        break;
    case CONTROL_WARM:
        submit_file_call(request, id, argument, control_warm);
        break;
    case CONTROL_PIN:
        submit_file_call(request, id, argument, control_pin);
        break;
    case CONTROL_UNPIN:
        submit_file_call(request, id, argument, control_unpin);
        break;
    case CONTROL_EVICT:
        submit_file_call(request, id, argument, control_evict);
        break;
    case CONTROL_RESET:
        reset(request, ops_of(request)->control);
        break;
    case CONTROL_RESIZE:
        resize(request, argument);
        break;
    case CONTROL_HOTTEST:
        reply_hottest(request, ops_of(request)->control);
        break;
    case CONTROL_ADVISE:
        reply_advice(request, ops_of(request)->control);
        break;
    case CONTROL_RESTART:
        restart(request, argument);
        break;
    default:
        fuse_reply_err(request, ENOTTY);
    }
}

void op_ioctl(fuse_req_t request, fuse_ino_t id, unsigned command, void *address,
              struct fuse_file_info *info, unsigned flags, const void *argument,
              size_t argument_bytes, size_t answer_bytes)
{
    (void)address, (void)info;
    size_t due_bytes = _IOC_DIR(command) & _IOC_WRITE ? _IOC_SIZE(command) : 0;

    if (is_flags_ioctl(command))
        flags_ioctl(request, id, command, argument, argument_bytes, answer_bytes);
    else if (!(flags & FUSE_IOCTL_DIR) || _IOC_TYPE(command) != CONTROL_KIND ||
             argument_bytes < due_bytes)
        fuse_reply_err(request, ENOTTY);
    else if (command != CONTROL_ADVISE && command != CONTROL_STATUS &&
             !may_control(fuse_req_ctx(request)->uid))
        fuse_reply_err(request, EPERM);
    else
        dispatch(request, id, command, argument);
}
