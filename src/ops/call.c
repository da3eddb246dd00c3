#include "ops/call.h"

#include <errno.h>
#include <stdlib.h>

#include "check/attach.h"
#include "check/relocate.h"
#include "kernel/lending.h"
#include "kernel/notify.h"
#include "meta/path.h"
#include "open/watch.h"

#define HUNG_AFTER_NS (500 * MILLISECOND_NS)

struct caller caller_of(fuse_req_t request)
{
    const struct fuse_ctx *context = fuse_req_ctx(request);
    return (struct caller){context->uid, context->gid, context->pid, context->umask};
}

struct node *node_by_id(struct tree *tree, uint64_t id)
{
    tree_lock(tree);
    struct node *node = node_get(tree_node(tree, id));
    tree_unlock(tree);
    return node;
}

void *call_create(fuse_req_t request, fuse_ino_t node_id, const struct fuse_file_info *info,
                  enum call_kind kind, size_t size)
{
    struct ops *ops = ops_of(request);
    bool is_stopping = ops->kernel->pools->is_stopping;
    struct call *call = is_stopping ? NULL : calloc(1, size);
    if (!call) {
        fuse_reply_err(request, is_stopping ? ENOTCONN : ENOMEM);
        return NULL;
    }
    tree_lock(ops->tree);
    if ((call->node = node_get(tree_node(ops->tree, node_id)))) {
        call->path = path_for_quota(call->node);
        call->locks_folder = kind == CALL_CHANGE && S_ISDIR(call->node->status.stat.st_mode);
    }
    tree_unlock(ops->tree);
    if (!call->node) {
        free(call);
        fuse_reply_err(request, is_control_id(node_id) ? EPERM : ESTALE);
        return NULL;
    }
    ops->live_calls++;
    call->ops = ops;
    call->request = request;
    call->kind = kind;
    call->caller = caller_of(request);
    call->handle = info ? handle_get(ops->files, info->fh) : NULL;
    list_init(&call->link);
    return call;
}

void call_watch(struct call *call)
{
    if (call->started_ns)
        return;
    call->started_ns = clock_now_ns();
    lock_take(&call->ops->calls_lock);
    list_append(&call->ops->calls, &call->link);
    lock_release(&call->ops->calls_lock);
}

/* A search is costly, so it is only for a directory to which the caller has no other way. */
static bool relocate_if_needed(struct call *call)
{
    bool has_no_other_way =
        call->node->open_count > 0 ||
        retry_is_for(&call->ops->resolver->retries, call->caller.thread, call->node->id);
    if (!has_no_other_way)
        return false;
    bool found_new_parent = relocate(call->ops->checker, call->new_parent);
    return relocate(call->ops->checker, call->node) || found_new_parent;
}

static int run_on_handle(struct call *call, int (*run)(struct call *call))
{
    int error = call->handle ? attach_if_recovered(call->ops->checker, call->handle) : 0;
    return error ? error : run(call);
}

void call_run_here(struct call *call, int (*run)(struct call *call))
{
    /* On the stack, since a call that continues may be freed before `run` returns. */
    struct credentials credentials = credentials_of(&call->caller, call->user == AS_CALLER);
    call_watch(call);
    int result = credentials_use(call->user == AS_DAEMON ? NULL : &credentials);
    if (!result || call->kind != CALL_CHANGE)
        result = run_on_handle(call, run);
    if (result == -ESTALE && relocate_if_needed(call))
        result = run_on_handle(call, run);
    credentials_use(NULL);
    free(credentials.groups);
    if (result != CALL_CONTINUES)
        call_finish(call, result);
}

static void run_call(struct job *job)
{
    struct call *call = container_of(job, struct call, job);
    call_run_here(call, call->run);
}

static void submit(struct workers *workers, struct call *call, int (*run)(struct call *call))
{
    call->run = run;
    call_watch(call);
    workers_submit_for(workers, &call->path, &call->job, run_call);
}

void call_submit(struct call *call, int (*run)(struct call *call))
{
    submit(call->ops->kernel->pools->calls, call, run);
}

void call_submit_waiting(struct call *call, int (*run)(struct call *call))
{
    submit(call->ops->kernel->pools->waits, call, run);
}

static fuse_req_t take_request(struct call *call)
{
    fuse_req_t request = call->request;
    assert_held(&call->ops->calls_lock);
    call->request = NULL;
    list_remove(&call->link);
    return request;
}

fuse_req_t call_take(struct call *call)
{
    lock_take(&call->ops->calls_lock);
    fuse_req_t request = take_request(call);
    lock_release(&call->ops->calls_lock);
    return request;
}

/* A change that failed may have taken effect, and the kernel assumes that it has not. */
static void doubt_node(struct ops *ops, struct node *node)
{
    tree_lock(ops->tree);
    if (node->contents) {
        page_cache_doubt(&node->contents->page_cache);
        watch_note_change(node->contents);
    }
    tree_unlock(ops->tree);
    notify_drop_attributes(ops->kernel, node);
}

void call_finish(struct call *call, int error)
{
    struct ops *ops = call->ops;
    fuse_req_t request = call_take(call);
    if (error && call->kind == CALL_CHANGE)
        doubt_node(ops, call->node);
    if (error == -ESTALE && !call->handle)
        retry_begin(&ops->resolver->retries, call->caller.thread, call->node->id);
    if (request && !(error && call->fall_back && call->fall_back(call, request, error)))
        fuse_reply_err(request, -error);
    if (call->clean_up)
        call->clean_up(call);
    payload_free(&ops->payloads, call->payload);
    handle_put(call->handle);
    node_put(ops->tree, call->new_parent);
    node_put(ops->tree, call->node);
    free(call);
    trim_if_needed(ops->upkeep);
    lending_balance(ops->kernel);
    ops->live_calls--;
}

bool call_set_waiting(struct call *call, bool is_waiting)
{
    lock_take(&call->ops->calls_lock);
    call->is_waiting = is_waiting;
    call->thread = pthread_self();
    bool should_end = call->ops->kernel->pools->is_stopping || fuse_req_interrupted(call->request);
    lock_release(&call->ops->calls_lock);
    return should_end;
}

void call_park(struct call *call, const struct fuse_in_header *request)
{
    struct ops *ops = call->ops;
    lock_take(&ops->calls_lock);
    call->parked = request;
    lock_release(&ops->calls_lock);
}

unsigned calls_count_parked(struct ops *ops)
{
    unsigned count = 0;
    lock_take(&ops->calls_lock);
    list_for_each (link, &ops->calls) {
        const struct call *call = container_of(link, struct call, link);
        count += call->parked && !fuse_req_interrupted(call->request);
    }
    lock_release(&ops->calls_lock);
    return count;
}

bool calls_are_older(struct ops *ops, uint64_t time_ns)
{
    bool is_found = false;
    lock_take(&ops->calls_lock);
    list_for_each (link, &ops->calls) {
        const struct call *call = container_of(link, struct call, link);
        is_found |= call->started_ns < time_ns && !call->is_waiting && !call->parked;
    }
    lock_release(&ops->calls_lock);
    return is_found;
}

/* The kernel reports every signal, but programs do not expect EINTR from a regular file. */
static void look_after(struct call *call, uint64_t now_ns, struct list *unwanted)
{
    const struct pools *pools = call->ops->kernel->pools;
    bool is_stopping = pools->is_stopping;
    bool is_interrupted = fuse_req_interrupted(call->request);

    retry_prolong(&call->ops->resolver->retries, call->caller.thread, call->node->id);
    if (call->is_waiting && (is_stopping || is_interrupted || pools->is_pausing))
        pthread_kill(call->thread, WAKE_SIGNAL);
    if (call->parked && (is_interrupted || !pools->is_pausing)) {
        call->parked = NULL;
        workers_submit_for(pools->waits, &call->path, &call->job, run_call);
    }
    if (now_ns < call->started_ns + HOUSEKEEPING_TICK_NS)
        return;
    if (call->locks_folder && now_ns >= call->started_ns + HUNG_AFTER_NS)
        call->node->folder->hung_ns = clock_awake_ns();
    if (call->kind != CALL_QUERY)
        return;
    if (is_stopping || (is_interrupted && caller_is_killed(&call->caller)))
        fuse_reply_err(take_request(call), is_stopping ? ENOTCONN : EINTR);
    else if (call->fall_back && now_ns >= call->started_ns + HUNG_AFTER_NS &&
             call->fall_back(call, call->request, 0))
        take_request(call);
    /* Or a health check that is killed every second would lengthen the queue for ever. */
    if (!call->request && !call->must_run && workers_withdraw(pools->calls, &call->job))
        list_append(unwanted, &call->link);
}

void calls_tick(struct ops *ops)
{
    uint64_t now_ns = clock_now_ns();
    struct list unwanted;

    list_init(&unwanted);
    lock_take(&ops->calls_lock);
    list_for_each (link, &ops->calls)
        look_after(container_of(link, struct call, link), now_ns, &unwanted);
    lock_release(&ops->calls_lock);
    for (struct list *link; (link = list_pop(&unwanted));)
        call_finish(container_of(link, struct call, link), 0);
}
