#include "predict/bandwidth.h"

#define SHORTEST_ROUND_TRIP_NS (16 * MILLISECOND_NS)
#define LONGEST_FIRST_TRIP_NS SECOND_NS
#define LEAST_WINDOW_BYTES (192 * KIB)
#define LARGEST_WINDOW_BYTES (1024 * MIB)
#define LEAST_BATCH_BYTES (128 * KIB)
#define LARGEST_BATCH_BYTES MIB
/* A read that is sent behind no more than this has hardly queued. */
#define IDLE_BYTES (32 * KIB)

enum {
    WINDOW_ROUND_TRIPS = 2,
    LEAST_BATCHES = 2, /* in a window */
    MOST_BATCHES = 16,
    SMOOTHING = 8,
    PROBE_SMOOTHING = 2, /* since probes are rare */
    ROUND_TRIPS_PER_PROBE = 48,
    DRAIN_READS = 3, /* the longest wait for a drain, in the times that a read takes */
    LARGEST_RISE = 8 /* in one sample, which may be of a read that hung */
};

uint64_t bandwidth_round_trip_ns(const struct bandwidth *bandwidth)
{
    return max_u64(bandwidth->round_trip_ns, SHORTEST_ROUND_TRIP_NS);
}

static uint64_t probe_due_ns(const struct bandwidth *bandwidth)
{
    return bandwidth->probed_ns + ROUND_TRIPS_PER_PROBE * bandwidth_round_trip_ns(bandwidth);
}

bool bandwidth_has_room(struct bandwidth *bandwidth, uint64_t now_ns, uint64_t flying_bytes)
{
    /* Reads that programs wait for may keep the link from ever draining. */
    if (now_ns > probe_due_ns(bandwidth) + DRAIN_READS * bandwidth->taken_ns &&
        flying_bytes > IDLE_BYTES)
        bandwidth->probed_ns = now_ns;
    return now_ns >= probe_due_ns(bandwidth)
               ? flying_bytes <= IDLE_BYTES
               : flying_bytes < bandwidth_sizes(bandwidth).window_bytes;
}

struct departure bandwidth_depart(struct bandwidth *bandwidth, uint64_t now_ns,
                                  uint64_t flying_bytes)
{
    struct departure departure = {.time_ns = now_ns, .arrived_bytes = bandwidth->arrived_bytes};

    if (flying_bytes <= IDLE_BYTES) {
        departure.smoothing = now_ns >= probe_due_ns(bandwidth) ? PROBE_SMOOTHING : SMOOTHING;
        bandwidth->probed_ns = now_ns;
    }
    return departure;
}

/* A mean, since the least would be that of a hit in the backing's own cache. */
static void note_round_trip(struct bandwidth *bandwidth, uint64_t taken_ns, unsigned smoothing)
{
    uint64_t mean_ns = bandwidth->round_trip_ns;
    uint64_t sample_ns = min_u64(taken_ns, LARGEST_RISE * bandwidth_round_trip_ns(bandwidth));

    bandwidth->round_trip_ns = mean_ns ? (mean_ns * (smoothing - 1) + sample_ns) / smoothing
                                       : min_u64(taken_ns, LONGEST_FIRST_TRIP_NS);
}

void bandwidth_arrive(struct bandwidth *bandwidth, struct departure departure, uint64_t now_ns,
                      uint64_t bytes)
{
    uint64_t taken_ns = now_ns - departure.time_ns;

    bandwidth->arrived_bytes += bytes;
    bandwidth->taken_ns = taken_ns;
    if (departure.smoothing)
        note_round_trip(bandwidth, taken_ns, departure.smoothing);
    uint64_t round_trip_ns = bandwidth_round_trip_ns(bandwidth);
    double sample = (double)(bandwidth->arrived_bytes - departure.arrived_bytes) /
                    (double)max_u64(taken_ns, round_trip_ns);
    /* A lower rate tells of the link only if the read queued. Otherwise little was asked for. */
    if (sample > bandwidth->bytes_per_ns)
        bandwidth->bytes_per_ns = sample;
    else if (taken_ns > WINDOW_ROUND_TRIPS * round_trip_ns)
        bandwidth->bytes_per_ns += (sample - bandwidth->bytes_per_ns) / SMOOTHING;
}

struct link_sizes bandwidth_sizes(const struct bandwidth *bandwidth)
{
    double product = bandwidth->bytes_per_ns * (double)bandwidth_round_trip_ns(bandwidth);
    uint64_t window_bytes =
        max_u64(min_u64((uint64_t)(WINDOW_ROUND_TRIPS * product), LARGEST_WINDOW_BYTES),
                LEAST_WINDOW_BYTES);
    /* Some backings fetch the parts of one read in turn, which far away would pass for a queue. */
    uint64_t batches =
        min_u64(max_u64(bandwidth->round_trip_ns / MILLISECOND_NS, LEAST_BATCHES), MOST_BATCHES);

    return (struct link_sizes){
        window_bytes,
        min_u64(max_u64(window_bytes / batches, LEAST_BATCH_BYTES), LARGEST_BATCH_BYTES)};
}
