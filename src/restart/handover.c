#include "restart/handover.h"

#include <poll.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "base/slots.h"
#include "ops/call.h"
#include "plugin/plugin.h"

#define START_NS (10 * SECOND_NS) /* for each step of the new daemon */
#define DRAIN_NS (5 * SECOND_NS)
#define EXIT_NS SECOND_NS
#define POLL_NS (5 * MILLISECOND_NS)

enum {
    STREAM_BUFFER_BYTES = 2 * MIB
};

static void tick(struct handover *handover)
{
    handover->tick(handover->context, handover->is_paused);
}

static bool await_readable(struct handover *handover, int fd)
{
    struct pollfd event = {.fd = fd, .events = POLLIN};
    uint64_t deadline_ns = clock_now_ns() + START_NS;

    while (poll(&event, 1, HOUSEKEEPING_TICK_NS / MILLISECOND_NS) <= 0 &&
           clock_now_ns() < deadline_ns)
        tick(handover);
    return event.revents;
}

/* Returns its wait status, or -1 if it lives on. */
static int await_exit(struct handover *handover)
{
    int status = -1;
    for (uint64_t deadline_ns = clock_now_ns() + EXIT_NS;
         waitpid(handover->successor, &status, WNOHANG) == 0 && clock_now_ns() < deadline_ns;)
        clock_sleep(POLL_NS);
    if (status != -1)
        handover->successor = 0;
    return status;
}

static bool explain(struct handover *handover, int error)
{
    const char *program = handover->inheritance->program;
    int status = error == -EPIPE ? await_exit(handover) : -1;

    if (status != -1 && WIFSIGNALED(status))
        log_error("%s ended by SIG%s", program, sigabbrev_np(WTERMSIG(status)));
    else if (status != -1)
        log_error("%s exited with status %d", program, WEXITSTATUS(status));
    else if (error == -ETIMEDOUT)
        log_error("%s did not answer within %d s", program, (int)(START_NS / SECOND_NS));
    else
        log_error("cannot pass the mount to %s: %s", program, strerror(-error));
    return false;
}

/* A failure to send is most often explained by a refusal that is waiting to be read. */
static bool await_answer(struct handover *handover, int send_error, enum message_kind kind)
{
    struct message answer;

    if (send_error && send_error != -EPIPE)
        return explain(handover, send_error);
    int error = await_readable(handover, handover->socket)
                    ? protocol_receive(handover->socket, &answer)
                    : -ETIMEDOUT;
    if (error == -EPIPE) /* a socket that was closed unread reports that first */
        error = protocol_receive(handover->socket, &answer);
    if (!error && answer.kind == MESSAGE_REFUSED) {
        log_error("%s", answer.text);
        return false;
    }
    if (error || answer.kind != kind)
        return explain(handover, error ? error : -EPROTO);
    handover->needs_supervisor |= answer.value;
    return true;
}

static bool fail_to_drain(void)
{
    log_error("work on the backing has not ended within %d s; try again when it answers",
              (int)(DRAIN_NS / SECOND_NS));
    return false;
}

/* A hung backing is best found out while hits are still served. Long jobs end meanwhile, too. */
static bool await_earlier_work(struct handover *handover)
{
    struct fs *fs = handover->fs;

    for (; !puller_is_done(handover->puller); tick(handover))
        clock_sleep(POLL_NS);
    uint64_t started_ns = clock_now_ns(), ticked_ns = started_ns;
    for (bool jobs_have_ended = false;; clock_sleep(POLL_NS)) {
        uint64_t now_ns = clock_now_ns();
        bool is_late = now_ns > started_ns + DRAIN_NS;
        bool is_stuck = calls_are_older(&fs->ops, started_ns) || fs->upkeep.is_reviewing;
        jobs_have_ended |= workers_drain(fs->pools.jobs, 0);
        if (is_late || (!is_stuck && jobs_have_ended))
            return !is_stuck || fail_to_drain();
        if (now_ns > ticked_ns + HOUSEKEEPING_TICK_NS) {
            ticked_ns = now_ns;
            tick(handover);
        }
    }
}

static int make_pair(int type, bool times_out, int *own, int *other)
{
    struct timeval patience = {.tv_sec = START_NS / SECOND_NS};
    int ends[2];

    if (socketpair(AF_UNIX, type | SOCK_CLOEXEC, 0, ends) < 0)
        return -errno;
    setsockopt(ends[0], SOL_SOCKET, SO_SNDBUF, &(int){STREAM_BUFFER_BYTES}, sizeof(int));
    if (times_out)
        setsockopt(ends[0], SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience));
    *own = ends[0];
    *other = ends[1];
    return 0;
}

static int greet(struct handover *handover)
{
    const struct connection *connection = &handover->fs->kernel.connection;
    struct message greeting;
    int *fds = greeting.fds;

    message_init(&greeting, MESSAGE_GREETING, handover->has_supervisor);
    inheritance_describe(handover->inheritance, handover->fs);
    handover->top = backing_top(handover->fs->backing);
    fds[FD_CONNECTION] = connection->notify_fd;
    fds[FD_DEVICE] = connection->fd;
    fds[FD_TOP] = handover->top ? handover->top->fd : -1;
    fds[FD_SUPERVISOR] = handover->supervisor_fd;
    int error = fds[FD_INHERITANCE] = inheritance_write(handover->inheritance);
    if (error >= 0 && !(error = make_pair(SOCK_STREAM, true, &handover->state_fd, &fds[FD_STATE])))
        error = make_pair(SOCK_STREAM, false, &handover->chunks_fd, &fds[FD_CHUNKS]);
    if (!error)
        error = protocol_send(handover->socket, &greeting);
    close_fds((int[]){fds[FD_INHERITANCE], fds[FD_STATE], fds[FD_CHUNKS]}, 3);
    return error;
}

static bool start_successor(struct handover *handover)
{
    const char *program = handover->inheritance->program;
    int other_end = -1;

    int result = make_pair(SOCK_SEQPACKET, true, &handover->socket, &other_end);
    if (!result)
        result = greet(handover);
    if (!result)
        result = launcher_send(handover->launcher, program, handover->words, handover->word_bytes,
                               other_end);
    close_fds(&other_end, 1);
    if (result >= 0) {
        await_readable(handover, result);
        result = launcher_receive(handover->launcher);
    }
    if (result < 0) {
        log_error("cannot run %s: %s", program, strerror(-result));
        return false;
    }
    handover->successor = result;
    return await_answer(handover, 0, MESSAGE_READY);
}

static bool pause_filesystem(struct handover *handover, struct store_stats *stats)
{
    struct fs *fs = handover->fs;
    uint64_t deadline_ns = clock_now_ns() + DRAIN_NS;

    handover->is_paused = true;
    tick(handover);
    if (!fs_pause(fs, deadline_ns))
        return fail_to_drain();
    store_get_stats(fs->store, stats);
    if (!fs_pause(fs, deadline_ns))
        return fail_to_drain();
    struct descriptor *top = backing_top(fs->backing);
    descriptor_put(top);
    if (top == handover->top && fs->control.size_bytes == handover->inheritance->size_bytes)
        return true;
    log_error("the backing was mounted anew, or the cache resized, meanwhile; try again");
    return false;
}

static bool send_state(struct handover *handover, const struct store_stats *stats)
{
    struct state state = {handover->fs, records_open(handover->state_fd, false), handover->socket,
                          *stats, .held = &handover->held};

    tick(handover);
    record_begin(&state.records, RECORD_PAUSED);
    int error = records_flush(&state.records);
    if (!error)
        error = state_write(&state);
    records_close(&state.records);
    return await_answer(handover, error, MESSAGE_LOADED);
}

static void end_successor(struct handover *handover)
{
    close_fds((int[]){handover->socket, handover->state_fd, handover->chunks_fd}, 3);
    /* It ends by itself once it finds the sockets closed, and stops its plug-in. */
    if (handover->successor && !handover->is_paused)
        kill(handover->successor, SIGKILL);
    if (handover->successor && await_exit(handover) == -1) {
        kill(handover->successor, SIGKILL);
        await_exit(handover);
    }
    held_files_cancel(&handover->held);
    descriptor_put(handover->top);
}

bool handover_prepare(struct handover *handover)
{
    struct fs *fs = handover->fs;
    struct store_stats stats;

    handover->socket = handover->state_fd = handover->chunks_fd = -1;
    bool is_drained = await_earlier_work(handover) && start_successor(handover) &&
                      pause_filesystem(handover, &stats);
    if (is_drained) {
        plugin_stop(fs->checker.plugin);
        tiers_lend(store_tiers(fs->store), true);
        if (send_state(handover, &stats))
            return true;
    }
    end_successor(handover);
    if (is_drained) {
        tiers_lend(store_tiers(fs->store), false);
        plugin_start(fs->checker.plugin);
    }
    if (handover->is_paused)
        fs_resume(fs);
    return false;
}

static void send_chunks(struct job *job)
{
    chunks_send(container_of(job, struct handover, send_job)->chunks_fd);
}

/* Our copies would keep files open after the new daemon has closed them. */
static void abandon_descriptors(struct handover *handover)
{
    uint32_t index = 0;
    for (struct handle *handle; (handle = slots_next(handover->fs->files.handles, &index));) {
        struct descriptor *descriptors[] = {handle->opened.descriptor, handle->overwriter};
        for (size_t i = 0; i < COUNT_OF(descriptors); i++)
            if (descriptors[i] && !held_files_include(&handover->held, descriptors[i]))
                descriptor_abandon(descriptors[i]);
    }
}

bool handover_commit(struct handover *handover)
{
    protocol_send_value(handover->supervisor_fd, MESSAGE_SUPERVISE, handover->successor);
    workers_submit(handover->fs->pools.jobs, &handover->send_job, send_chunks);
    int error = protocol_send_value(handover->socket, MESSAGE_GO, 0);
    abandon_descriptors(handover);
    return await_answer(handover, error, MESSAGE_SERVING);
}

void handover_finish(struct handover *handover)
{
    while (!workers_drain(handover->fs->pools.jobs, clock_now_ns() + HOUSEKEEPING_TICK_NS))
        tick(handover);
}
