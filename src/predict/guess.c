#include "predict/guess.h"

/* Linux reads this far ahead of a run, so less would lose to the bare backing. It needs no credit.
 */
#define FREE_AHEAD_BYTES (128 * KIB)

enum {
    AHEAD_PER_EXCESS = 4,
    STREAM_SHARE = 4,  /* of its length, that is always worth having ahead */
    BATCHES_AHEAD = 4, /* at least, so that several are in flight */
    MOST_STEPS_AHEAD = 128
};

/* How much more of a stream is expected. `is_stop`: and no more than that. */
struct outlook {
    uint64_t bytes;
    bool is_stop;
};

static struct outlook outlook_of(const struct read_pattern *pattern, const struct stream *stream)
{
    const struct lengths *lengths = &pattern->history.lengths[stream_shape(stream)];
    uint64_t length = stream_length(stream), expected = lengths_expect(lengths, length);
    bool is_proven = stream_is_proven(stream);

    /* Any read may start a stream, so it takes two earlier ones to say that this did. */
    if (expected && (is_proven || lengths->bytes[1]))
        return (struct outlook){expected - length, true};
    uint64_t excess = is_proven ? min_u64(length - lengths_longest(lengths), UINT32_MAX) : 0;
    return (struct outlook){AHEAD_PER_EXCESS * excess, false};
}

/* How far ahead guesses may be, given how far they are. */
static uint64_t reach_of(const struct read_pattern *pattern, const struct stream *stream,
                         struct guess_limits limits, uint64_t ahead_bytes)
{
    int64_t credit_bytes = pattern->history.credit_bytes;
    uint64_t needed = max_u64(limits.link.window_bytes + limits.link.window_bytes / BATCHES_AHEAD,
                              stream_length(stream) / STREAM_SHARE);
    uint64_t afforded = max_u64(credit_bytes > 0 ? ahead_bytes + credit_bytes : 0,
                                stream_is_sequential(stream) ? FREE_AHEAD_BYTES : 0);
    return min_u64(limits.ahead_bytes, min_u64(needed, afforded));
}

/* A power of two. */
static uint64_t batch_for(const struct read_pattern *pattern, uint64_t reach,
                          uint64_t largest_bytes)
{
    uint64_t bytes = min_u64(largest_bytes, reach / BATCHES_AHEAD);
    return UINT64_C(1) << (63 - __builtin_clzll(max_u64(bytes, pattern->page_bytes)));
}

/* Guesses end at multiples of the batch, or where the run is expected to. */
static bool guess_in_run(const struct read_pattern *pattern, struct stream *stream,
                         struct guess_limits limits, struct outlook outlook,
                         struct byte_extent *guess)
{
    uint64_t edge = stream_edge(stream), from = stream->guessed_to;
    uint64_t ahead = stream->is_backward ? edge - from : from - edge;
    uint64_t left =
        stream->is_backward ? edge : limits.file_bytes - min_u64(edge, limits.file_bytes);
    uint64_t reach = reach_of(pattern, stream, limits, ahead);

    if (outlook.is_stop)
        left = min_u64(left, outlook.bytes);
    else
        reach = min_u64(reach, outlook.bytes);
    if (ahead >= left)
        return false;
    uint64_t batch = batch_for(pattern, reach, limits.link.batch_bytes);
    uint64_t bytes =
        min_u64(left - ahead, stream->is_backward ? (from - 1) % batch + 1 : batch - from % batch);
    if (ahead + bytes > reach || bytes > limits.room_bytes)
        return false;
    stream->guessed_to = stream->is_backward ? from - bytes : from + bytes;
    *guess =
        (struct byte_extent){min_u64(from, stream->guessed_to), max_u64(from, stream->guessed_to)};
    return true;
}

static bool guess_step(const struct read_pattern *pattern, struct stream *stream,
                       struct guess_limits limits, struct byte_extent *guess)
{
    uint64_t step_bytes = max_u64(stream->step_bytes, pattern->page_bytes);
    uint64_t ahead = stream->guessed_steps * step_bytes;
    uint64_t reach =
        min_u64(outlook_of(pattern, stream).bytes, reach_of(pattern, stream, limits, ahead));
    int64_t start = stream_step_start(stream, stream->guessed_steps + 1);
    /* The error of an uneven stride grows with each step beyond those that measured it. */
    uint32_t most_steps =
        min_u64(stream->is_uneven ? stream->step_count : UINT32_MAX, MOST_STEPS_AHEAD);

    if (stream->guessed_steps >= most_steps || ahead + step_bytes > reach ||
        step_bytes > limits.room_bytes || (uint64_t)start >= limits.file_bytes)
        return false;
    stream->guessed_steps++;
    *guess = (struct byte_extent){start, min_u64(start + stream->step_bytes, limits.file_bytes)};
    return true;
}

bool guess_next(struct read_pattern *pattern, struct guess_limits limits, struct byte_extent *guess)
{
    struct stream *stream = &pattern->streams[pattern->current];

    if (!stream_is_strided(stream))
        return guess_in_run(pattern, stream, limits, outlook_of(pattern, stream), guess);
    uint64_t rest = stream->step_bytes - min_u64(stream->step_bytes, extent_bytes(stream->run));
    return guess_in_run(pattern, stream, limits, (struct outlook){rest, true}, guess) ||
           (!limits.is_in_order && guess_step(pattern, stream, limits, guess));
}

void guess_pay(struct read_pattern *pattern, uint64_t bytes)
{
    history_earn(&pattern->history, -(int64_t)bytes);
}

void guess_refund(struct read_pattern *pattern, uint64_t bytes)
{
    history_earn(&pattern->history, (int64_t)bytes);
}
