#include "backing/ring.h"

#include <errno.h>
#include <liburing.h>
#include <stdlib.h>

#include "base/clock.h"

struct ring {
    struct io_uring uring;
    unsigned load;
    bool is_urgent;
    uint64_t direct_end_ns;
};

/* A filter may allow the ring and forbid its use, and kernels before 5.6 lack our operations. */
static int try_out(struct io_uring *uring)
{
    struct io_uring_cqe *event;
    struct io_uring_sqe *entry = io_uring_get_sqe(uring);
    io_uring_prep_nop(entry);
    io_uring_sqe_set_flags(entry, IOSQE_ASYNC);
    int result = io_uring_submit(uring);
    if (result < 0)
        return result;
    while ((result = io_uring_wait_cqe(uring, &event)) == -EINTR)
        continue;
    if (result < 0)
        return result;
    result = event->res;
    io_uring_cqe_seen(uring, event);
    return result;
}

int ring_create(unsigned depth, struct ring **ring)
{
    struct ring *created = calloc(1, sizeof(*created));
    if (!created)
        return -ENOMEM;
    /* The flag, from Linux 5.19, spares a running thread an interrupt for each completion. */
    int error = io_uring_queue_init(depth, &created->uring, IORING_SETUP_COOP_TASKRUN);
    if (error == -EINVAL)
        error = io_uring_queue_init(depth, &created->uring, 0);
    if (error) {
        free(created);
        return error;
    }
    error = try_out(&created->uring);
    if (error) {
        ring_destroy(created);
        return error;
    }
    /* The default, four workers a CPU, would cap the reads in flight. */
    unsigned workers[2] = {depth, depth};
    io_uring_register_iowq_max_workers(&created->uring, workers);
    *ring = created;
    return 0;
}

void ring_destroy(struct ring *ring)
{
    if (!ring)
        return;
    io_uring_queue_exit(&ring->uring);
    free(ring);
}

int ring_fd(const struct ring *ring)
{
    return ring->uring.ring_fd;
}

unsigned ring_load(const struct ring *ring)
{
    return ring->load;
}

bool ring_is_urgent(const struct ring *ring)
{
    return ring->is_urgent;
}

uint64_t ring_direct_end_ns(const struct ring *ring)
{
    return ring->load == 0 ? ring->direct_end_ns : 0;
}

void ring_add(struct ring *ring, struct transfer *transfer)
{
    struct io_uring_sqe *entry = io_uring_get_sqe(&ring->uring);
    ring->load++;
    transfer->issued_ns = clock_now_ns();
    io_uring_prep_readv(entry, transfer->source->fd, transfer->parts, transfer->part_count,
                        transfer->offset + transfer->read_bytes);
    io_uring_sqe_set_data(entry, transfer);
    /* Tried inline, a read could sleep: in FUSE or NFS, or for an extent map or a request tag. */
    io_uring_sqe_set_flags(entry, IOSQE_ASYNC);
    ring->is_urgent |= !transfer->is_direct;
}

bool ring_pump(struct ring *ring)
{
    /*
     * One read of the backing at a time, so that its caller's next request can start in between.
     * Reads that start together end together, and each would wait for the replies to all others.
     */
    bool is_direct = true;
    for (struct io_uring_cqe *event;
         is_direct && ring->load && io_uring_peek_cqe(&ring->uring, &event) == 0;) {
        struct transfer *transfer = io_uring_cqe_get_data(event);
        int result = event->res;
        io_uring_cqe_seen(&ring->uring, event);
        ring->load--;
        is_direct = transfer->is_direct;
        if (is_direct)
            ring->direct_end_ns = clock_now_ns();
        if (transfer_advance(transfer, result))
            ring_add(ring, transfer);
        else
            transfer_finish(transfer);
    }
    if (io_uring_sq_ready(&ring->uring) > 0)
        io_uring_submit(&ring->uring);
    ring->is_urgent = false;
    return io_uring_sq_ready(&ring->uring) == 0; /* else memory is short */
}
