#include "predict/pattern.h"

#include <string.h>

enum {
    EARNED_SHARE = 4,        /* of a read */
    REORDERED_READS = 4,     /* asynchronous reads arrive this far out of order */
    UNEVEN_STRIDE_PAGES = 4, /* at least, for steps that differ by a page to count as equal */
    PATIENT_TURNS = 64       /* reads of others that a proven stream outlasts */
};

void pattern_init(struct read_pattern *pattern, uint64_t page_bytes,
                  const struct read_history *history)
{
    *pattern = (struct read_pattern){
        .page_bytes = page_bytes, .history = *history, .first_credit_bytes = history->credit_bytes};
}

static bool is_in_step(const struct read_pattern *pattern, uint64_t offset, uint64_t expected,
                       uint64_t previous)
{
    uint64_t page_bytes = pattern->page_bytes;
    uint64_t stride = max_u64(expected, previous) - min_u64(expected, previous);
    uint64_t slack = stride >= UNEVEN_STRIDE_PAGES * page_bytes ? page_bytes : 0;
    return stride > 0 && offset - expected + slack <= 2 * slack;
}

enum read_fit {
    FIT_NONE,
    FIT_NEAR,
    FIT_BELOW,
    FIT_STEP,
    FIT_EXACT
};

static enum read_fit fit_of(const struct read_pattern *pattern, const struct stream *stream,
                            struct byte_extent read)
{
    uint64_t edge = stream_edge(stream);
    uint64_t gap_bytes = pattern->page_bytes;

    if (!stream->last_turn)
        return FIT_NONE;
    if (!stream->is_backward && read.start == edge)
        return FIT_EXACT;
    if (stream->step_count > 0 &&
        is_in_step(pattern, read.start, stream_step_start(stream, 1), stream->run.start))
        return FIT_STEP;
    if ((stream->is_backward || stream->read_count == 1) && read.start < stream->run.start &&
        read.end + gap_bytes > stream->run.start && read.end < stream->run.end)
        return FIT_BELOW;
    if (stream_is_sequential(stream) && !stream_is_strided(stream))
        gap_bytes = max_u64(gap_bytes, REORDERED_READS * extent_bytes(read));
    return extents_are_close(read, (struct byte_extent){edge, edge}, gap_bytes) ? FIT_NEAR
                                                                                : FIT_NONE;
}

static void forget_guesses(struct stream *stream)
{
    stream->guessed_to = stream_edge(stream);
    stream->guessed_steps = 0;
}

static void extend(struct stream *stream, struct byte_extent read, bool is_below)
{
    if (is_below && !stream->is_backward) {
        *stream = (struct stream){.run = stream->run, .read_count = 1, .is_backward = true};
        forget_guesses(stream);
    }
    if (stream->is_backward) {
        stream->run.start = min_u64(stream->run.start, read.start);
        stream->guessed_to = min_u64(stream->guessed_to, stream->run.start);
    } else {
        stream->run.end = max_u64(stream->run.end, read.end);
        stream->guessed_to = max_u64(stream->guessed_to, stream->run.end);
    }
    stream->read_count += stream->read_count < UINT32_MAX;
}

static void step(struct stream *stream, struct byte_extent read)
{
    stream->is_uneven |= (int64_t)read.start != stream_step_start(stream, 1);
    stream->step_bytes = extent_bytes(stream->run);
    stream->step_count += stream->step_count < UINT32_MAX;
    stream->run = read;
    stream->read_count = 1;
    stream->guessed_to = read.end;
    stream->guessed_steps -= stream->guessed_steps > 0;
}

static bool may_line_up(const struct stream *stream)
{
    return stream->last_turn && !stream->is_backward && stream->step_count < PROVING_STEPS;
}

/* The two that it is in line with stay as they are, since they may be the starts of other streams.
 */
static struct stream begin(const struct read_pattern *pattern, struct byte_extent read)
{
    const struct stream *end = pattern->streams + PATTERN_STREAMS;
    struct stream fresh = {.run = read, .guessed_to = read.end, .read_count = 1};
    uint32_t newest_turn = 0;

    for (const struct stream *second = pattern->streams; second < end; second++) {
        for (const struct stream *first = pattern->streams; may_line_up(second) && first < end;
             first++) {
            uint64_t expected = 2 * second->run.start - first->run.start;
            if (first->last_turn > newest_turn && first->last_turn < second->last_turn &&
                is_in_step(pattern, read.start, expected, second->run.start) &&
                may_line_up(first)) {
                newest_turn = first->last_turn;
                fresh.origin = first->run.start;
                fresh.step_bytes = extent_bytes(second->run);
                fresh.step_count = 2;
                fresh.is_uneven = read.start != expected;
            }
        }
    }
    return fresh;
}

static bool has_met_end(const struct stream *stream, uint64_t file_bytes)
{
    switch (stream_shape(stream)) {
    case STREAM_STRIDED:
        return (uint64_t)stream_step_start(stream, 1) >= file_bytes;
    case STREAM_BACKWARD:
        return stream->run.start == 0;
    case STREAM_FORWARD: /* a footer ends there too */
        return stream->run.end >= file_bytes && extent_bytes(stream->run) > LARGEST_PLACE_BYTES;
    default:
        return stream->run.end >= file_bytes;
    }
}

static void record(struct read_pattern *pattern, const struct stream *stream, uint64_t file_bytes)
{
    lengths_add(&pattern->history.lengths[stream_shape(stream)],
                has_met_end(stream, file_bytes) ? ENDLESS_BYTES : stream_length(stream));
}

static int64_t idleness(const struct read_pattern *pattern, const struct stream *stream)
{
    return !stream->last_turn ? INT64_MAX
                              : (int64_t)(pattern->turn - stream->last_turn) -
                                    (stream_is_proven(stream) ? PATIENT_TURNS : 0);
}

static struct stream *idlest_stream(struct read_pattern *pattern)
{
    struct stream *idlest = pattern->streams;
    for (struct stream *stream = idlest; stream < pattern->streams + PATTERN_STREAMS; stream++)
        if (idleness(pattern, stream) > idleness(pattern, idlest))
            idlest = stream;
    return idlest;
}

static uint32_t abandon(struct read_pattern *pattern, struct stream *stream)
{
    bool has_guesses = stream->guessed_to != stream_edge(stream) || stream->guessed_steps > 0;
    forget_guesses(stream);
    return (uint32_t)has_guesses << (stream - pattern->streams);
}

uint32_t pattern_follow(struct read_pattern *pattern, struct byte_extent read, uint64_t file_bytes)
{
    struct stream *left = &pattern->streams[pattern->current], *chosen = NULL;
    enum read_fit best = FIT_NONE;
    uint32_t abandoned = 0;

    pattern->turn += pattern->turn == UINT32_MAX ? 2 : 1;
    for (struct stream *stream = pattern->streams; stream < pattern->streams + PATTERN_STREAMS;
         stream++) {
        enum read_fit fit = fit_of(pattern, stream, read);
        if (fit > best || (fit && fit == best && stream->last_turn > chosen->last_turn)) {
            best = fit;
            chosen = stream;
        }
        if (stream->was_resumed && pattern->turn - stream->last_turn == PATIENT_TURNS)
            abandoned |= abandon(pattern, stream);
    }
    if (chosen != left && left->last_turn && !left->was_resumed) {
        record(pattern, left, file_bytes);
        abandoned |= abandon(pattern, left);
    }
    if (best == FIT_STEP) {
        step(chosen, read);
    } else if (chosen) {
        extend(chosen, read, best == FIT_BELOW);
    } else {
        struct stream fresh = begin(pattern, read);
        chosen = idlest_stream(pattern);
        if (chosen->was_resumed)
            record(pattern, chosen, file_bytes);
        abandoned |= abandon(pattern, chosen);
        *chosen = fresh;
    }
    chosen->was_resumed |= best != FIT_NONE && chosen != left;
    chosen->last_turn = pattern->turn;
    pattern->current = chosen - pattern->streams;
    footprint_add(&pattern->footprint, read);
    history_earn(&pattern->history, (int64_t)(extent_bytes(read) / EARNED_SHARE));
    return abandoned;
}

void pattern_forget_guesses(struct read_pattern *pattern)
{
    forget_guesses(&pattern->streams[pattern->current]);
}

void pattern_end(struct read_pattern *pattern, uint64_t file_id, uint64_t file_bytes,
                 struct read_history *history)
{
    for (unsigned i = 0; i < PATTERN_STREAMS; i++)
        if (pattern->streams[i].was_resumed || (i == pattern->current && pattern->turn))
            record(pattern, &pattern->streams[i], file_bytes);
    memcpy(history->lengths, pattern->history.lengths, sizeof(history->lengths));
    places_learn(&history->places, &pattern->footprint, file_id, file_bytes);
    history_earn(history, pattern->history.credit_bytes - pattern->first_credit_bytes);
}
