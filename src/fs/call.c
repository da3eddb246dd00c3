#include "fs/call.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/control.h"
#include "fs/handle.h"
#include "fs/notify.h"
#include "fs/trim.h"

#define FALL_BACK_AFTER_NS (500 * MILLISECOND_NS)

void *call_create(fuse_req_t request, fuse_ino_t node_id, const struct fuse_file_info *info,
                  enum call_kind kind, size_t size)
{
    struct fs *fs = fs_of(request);
    const struct fuse_ctx *context = fuse_req_ctx(request);
    struct call *call = fs->is_stopping ? NULL : calloc(1, size);
    if (!call) {
        fuse_reply_err(request, fs->is_stopping ? ENOTCONN : ENOMEM);
        return NULL;
    }
    call->node = node_get(fs, node_id);
    if (!call->node) {
        free(call);
        fuse_reply_err(request, is_control_id(node_id) ? EPERM : ESTALE);
        return NULL;
    }
    fs->live_calls++;
    call->fs = fs;
    call->request = request;
    call->kind = kind;
    call->caller = (struct caller){context->uid, context->gid, context->pid, context->umask};
    call->handle = handle_get(fs, info);
    list_init(&call->link);
    return call;
}

void call_watch(struct call *call)
{
    if (call->started_ns)
        return;
    call->started_ns = clock_now_ns();
    pthread_mutex_lock(&call->fs->calls_lock);
    list_append(&call->fs->calls, &call->link);
    pthread_mutex_unlock(&call->fs->calls_lock);
}

void call_run_here(struct call *call, int (*run)(struct call *call))
{
    call_watch(call);
    int result = run(call);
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
    workers_submit(workers, &call->job, run_call);
}

void call_submit(struct call *call, int (*run)(struct call *call))
{
    submit(call->fs->call_workers, call, run);
}

void call_submit_waiting(struct call *call, int (*run)(struct call *call))
{
    submit(call->fs->lock_workers, call, run);
}

static fuse_req_t take_locked(struct call *call)
{
    fuse_req_t request = call->request;
    call->request = NULL;
    list_remove(&call->link);
    return request;
}

fuse_req_t call_take(struct call *call)
{
    pthread_mutex_lock(&call->fs->calls_lock);
    fuse_req_t request = take_locked(call);
    pthread_mutex_unlock(&call->fs->calls_lock);
    return request;
}

void call_finish(struct call *call, int error)
{
    struct fs *fs = call->fs;
    fuse_req_t request = call_take(call);
    if (error && call->kind == CALL_CHANGE)
        notify_doubt_node(fs, call->node);
    if (request && !(error && call->fall_back && call->fall_back(call, request)))
        fuse_reply_err(request, -error);
    handle_put(call->handle);
    node_put(fs, call->node);
    free(call);
    trim_if_needed(fs);
    fs->live_calls--;
}

bool call_set_waiting(struct call *call, bool is_waiting)
{
    pthread_mutex_lock(&call->fs->calls_lock);
    call->is_waiting = is_waiting;
    call->thread = pthread_self();
    bool should_end = call->fs->is_stopping || fuse_req_interrupted(call->request);
    pthread_mutex_unlock(&call->fs->calls_lock);
    return should_end;
}

/* The kernel reports every signal, but programs do not expect EINTR from a regular file. */
static void look_after(struct call *call, uint64_t now_ns)
{
    bool is_stopping = call->fs->is_stopping;
    bool is_interrupted = fuse_req_interrupted(call->request);

    if (call->is_waiting && (is_stopping || is_interrupted))
        pthread_kill(call->thread, WAKE_SIGNAL);
    if (call->kind != CALL_QUERY || now_ns < call->started_ns + FS_TICK_NS)
        return;
    if (is_stopping || (is_interrupted && caller_is_killed(&call->caller)))
        fuse_reply_err(take_locked(call), is_stopping ? ENOTCONN : EINTR);
    else if (call->fall_back && now_ns >= call->started_ns + FALL_BACK_AFTER_NS &&
             call->fall_back(call, call->request))
        take_locked(call);
}

void calls_tick(struct fs *fs)
{
    uint64_t now_ns = clock_now_ns();
    pthread_mutex_lock(&fs->calls_lock);
    list_for_each (link, &fs->calls)
        look_after(container_of(link, struct call, link), now_ns);
    pthread_mutex_unlock(&fs->calls_lock);
}
