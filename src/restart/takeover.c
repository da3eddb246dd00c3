#include "restart/takeover.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <malloc.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "restart/recovery.h"

#define BLOCK_BYTES (64 * KIB)
#define LONGEST_PREFAULT_NS (5 * SECOND_NS) /* the old daemon gives up after 10 s */

static bool complain_unless(int error)
{
    if (error == -ENOTSOCK || error == -EBADF)
        log_error("--take-over is for the daemon's own use; run cremactl restart");
    else if (error)
        log_error("cannot take the mount over: %s", strerror(-error));
    return !error;
}

bool takeover_begin(struct takeover *takeover)
{
    struct message greeting;

    fcntl(TAKEOVER_FD, F_SETFD, FD_CLOEXEC);
    if (!complain_unless(protocol_expect(TAKEOVER_FD, MESSAGE_GREETING, &greeting)))
        return false;
    memcpy(takeover->fds, greeting.fds, sizeof(takeover->fds));
    takeover->is_respawn = takeover->fds[FD_STATE] < 0;
    takeover->has_supervisor = takeover->is_respawn || greeting.value;
    bool is_read = inheritance_read(&takeover->inheritance, takeover->fds[FD_INHERITANCE]);
    close_fds(&takeover->fds[FD_INHERITANCE], 1);
    close_fds(&takeover->fds[FD_PROGRAM], 1);
    close_fds(&takeover->fds[FD_ABORT], 1);
    return is_read;
}

/*
 * Faulting in the heap would be half of the pause, so it is done before. The blocks are too small
 * for mappings of their own. Returns the last one, which keeps malloc from giving the others back.
 */
static void *prefault_heap(uint64_t bytes)
{
    uint64_t deadline_ns = clock_now_ns() + LONGEST_PREFAULT_NS;
    void *chain = NULL;

    for (void **block;
         bytes >= BLOCK_BYTES && clock_now_ns() < deadline_ns && (block = malloc(BLOCK_BYTES));
         bytes -= BLOCK_BYTES) {
        explicit_bzero(block, BLOCK_BYTES);
        *block = chain;
        chain = block;
    }
    for (void *block = chain ? *(void **)chain : NULL, *next; block; block = next) {
        next = *(void **)block;
        free(block);
    }
    return chain;
}

bool takeover_await_pause(struct takeover *takeover)
{
    struct records *records = &takeover->state.records;

    if (takeover->is_respawn)
        return true;
    *records = records_open(takeover->fds[FD_STATE], true);
    records->is_untagged = takeover->inheritance.is_untagged;
    takeover->heap_end = prefault_heap(takeover->inheritance.heap_bytes);
    int error = protocol_send_value(TAKEOVER_FD, MESSAGE_READY, 0);
    /* The old daemon has given up, and says why itself. */
    return !error && record_next(records) == RECORD_PAUSED;
}

bool takeover_load(struct takeover *takeover, struct fs *fs, struct journal **journal)
{
    struct state *state = &takeover->state;

    inheritance_apply(&takeover->inheritance, fs);
    if (takeover->is_respawn)
        return complain_unless(journal_reopen(&takeover->fds[FD_JOURNAL_NODES], journal)) &&
               recover(*journal, fs);
    state->fs = fs;
    state->socket = TAKEOVER_FD;
    state->puller = puller_create(fs->store, takeover->fds[FD_CHUNKS]);
    bool is_read = complain_unless(state->puller ? 0 : -ENOMEM) && state_read(state);
    records_close(&state->records);
    close_fds(&takeover->fds[FD_STATE], 1);
    return is_read;
}

bool takeover_commit(struct takeover *takeover, bool needs_supervisor)
{
    struct message go;
    return takeover->is_respawn ||
           (protocol_send_value(TAKEOVER_FD, MESSAGE_LOADED, needs_supervisor) == 0 &&
            protocol_expect(TAKEOVER_FD, MESSAGE_GO, &go) == 0);
}

void takeover_resume(struct takeover *takeover, struct fs *fs)
{
    struct state *state = &takeover->state;

    if (takeover->is_respawn)
        return;
    retries_prolong(&fs->resolver.retries);
    puller_start(state->puller);
    for (size_t at = 0, size; at < state->request_bytes; at += size) {
        size = ((struct fuse_in_header *)(state->requests + at))->len;
        kernel_dispatch(&fs->kernel, state->requests + at, size);
    }
    free(state->requests);
}

void takeover_announce(struct takeover *takeover)
{
    free(takeover->heap_end);
    malloc_trim(0);
    protocol_send_value(TAKEOVER_FD, MESSAGE_SERVING, 0);
    close(TAKEOVER_FD);
}

void takeover_refuse(void)
{
    if (*log_last_error())
        protocol_send_text(TAKEOVER_FD, MESSAGE_REFUSED, log_last_error());
}
