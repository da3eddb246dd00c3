/*
 * Estimates how many bytes in flight keep the link to a backing busy: twice the product of its
 * bandwidth and its round trip. More would only queue, in front of reads that programs wait for.
 *
 * As in TCP's BBR, a read measures the bandwidth by all that arrived while it was under way. So
 * until the link is full, the window doubles in each round trip. Only a read on an idle link
 * measures the round trip, so now and then a busy one is left to drain.
 */
#ifndef CREMAFS_PREDICT_BANDWIDTH_H
#define CREMAFS_PREDICT_BANDWIDTH_H

#include <stdbool.h>

#include "base/units.h"

/* Ready when zeroed. */
struct bandwidth {
    double bytes_per_ns;
    uint64_t round_trip_ns; /* 0 until it is measured */
    uint64_t probed_ns;     /* when a read was last sent to measure that, or none could be */
    uint64_t taken_ns;      /* by the last read */
    uint64_t arrived_bytes;
};

/* How things stood when a read was sent. */
struct departure {
    uint64_t time_ns, arrived_bytes;
    unsigned smoothing; /* of its round trip; 0 if it had to queue */
};

struct link_sizes {
    uint32_t window_bytes; /* in flight */
    uint32_t batch_bytes;  /* in one read, at most */
};

bool bandwidth_has_room(struct bandwidth *bandwidth, uint64_t now_ns, uint64_t flying_bytes);
struct departure bandwidth_depart(struct bandwidth *bandwidth, uint64_t now_ns,
                                  uint64_t flying_bytes);
void bandwidth_arrive(struct bandwidth *bandwidth, struct departure departure, uint64_t now_ns,
                      uint64_t bytes);
/* No less than the time for which a busy machine may keep the daemon from sending. */
uint64_t bandwidth_round_trip_ns(const struct bandwidth *bandwidth);
struct link_sizes bandwidth_sizes(const struct bandwidth *bandwidth);

#endif
