#include "backing/engine.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"

enum {
    MAX_RETRIES = 8
};

int engine_create(enum engine_kind kind, struct counters *counters, struct engine **engine)
{
    int error =
        kind == ENGINE_THREADS ? engine_create_threads(engine) : engine_create_uring(engine);
    if (error && kind == ENGINE_AUTO) {
        log_line("io_uring is not available (%s); reading with a thread pool", strerror(-error));
        error = engine_create_threads(engine);
    }
    if (error)
        return error;
    (*engine)->counters = counters;
    (*engine)->dropper = dropper_create();
    if ((*engine)->dropper)
        return 0;
    engine_destroy(*engine);
    *engine = NULL;
    return -ENOMEM;
}

bool engine_drain(struct engine *engine, uint64_t deadline_ns)
{
    while (engine->unfinished_count > 0 && clock_now_ns() < deadline_ns)
        clock_sleep(MILLISECOND_NS);
    return engine->unfinished_count == 0 && dropper_drain(engine->dropper, deadline_ns);
}

void engine_destroy(struct engine *engine)
{
    if (!engine)
        return;
    struct dropper *dropper = engine->dropper;
    engine->destroy(engine);
    dropper_destroy(dropper);
}

void engine_submit(struct engine *engine, struct transfer *transfer)
{
    transfer->engine = engine;
    engine->unfinished_count++;
    transfer->queued.offset = transfer->offset;
    transfer->queued.length = 0;
    for (int i = 0; i < transfer->part_count; i++)
        transfer->queued.length += transfer->parts[i].iov_len;
    if (read_queue_admit(&transfer->source->reads, &transfer->queued))
        engine->submit(engine, transfer);
}

static void consume_parts(struct transfer *transfer, size_t bytes)
{
    while (transfer->part_count > 0 && bytes >= transfer->parts->iov_len) {
        bytes -= transfer->parts->iov_len;
        transfer->parts++;
        transfer->part_count--;
    }
    if (transfer->part_count > 0) {
        transfer->parts->iov_base = (char *)transfer->parts->iov_base + bytes;
        transfer->parts->iov_len -= bytes;
    }
}

bool transfer_advance(struct transfer *transfer, int result)
{
    struct counters *counters = transfer->engine->counters;
    count(counters, COUNT_BACKING_READS, 1);
    histogram_add(&counters->load_ns, clock_now_ns() - transfer->issued_ns);

    if (result < 0) {
        /* io_uring cancels a read for which it could not start a worker. */
        bool may_pass = result == -EINTR || result == -EAGAIN || result == -ECANCELED;
        if (may_pass && transfer->retries++ < MAX_RETRIES)
            return true;
        count(counters, COUNT_BACKING_READ_ERRORS, 1);
        transfer->error = may_pass || result == -ENOSYS ? -EIO : result;
        return false;
    }
    count(counters, COUNT_BACKING_READ_BYTES, result);
    transfer->read_bytes += result;
    consume_parts(transfer, result);
    return result > 0 && transfer->part_count > 0;
}

void transfer_finish(struct transfer *transfer)
{
    struct engine *engine = transfer->engine;
    transfer->source->answered_ns = clock_now_ns();
    struct queued_read *next = read_queue_end(&transfer->source->reads, &transfer->queued);
    if (next)
        engine->submit(engine, container_of(next, struct transfer, queued));
    if (transfer->read_bytes && transfer->drops_copy)
        dropper_add(engine->dropper, transfer->source, transfer->offset, transfer->read_bytes);
    transfer->done(transfer);
    engine->unfinished_count--;
}
