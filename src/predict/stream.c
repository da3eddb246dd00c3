#include "predict/stream.h"

/* Two small reads in a row happen by chance. */
#define LEAST_RUN_BYTES (16 * KIB)
#define SMALL_PAGE_BYTES (4 * KIB)

bool stream_is_sequential(const struct stream *stream)
{
    return stream->read_count >= 2 && extent_bytes(stream->run) >= LEAST_RUN_BYTES;
}

/* Not once its run has outgrown the one before. */
bool stream_is_strided(const struct stream *stream)
{
    return stream->step_count >= PROVING_STEPS &&
           extent_bytes(stream->run) <= stream->step_bytes + SMALL_PAGE_BYTES;
}

bool stream_is_proven(const struct stream *stream)
{
    return stream_is_sequential(stream) || stream_is_strided(stream);
}

enum stream_shape stream_shape(const struct stream *stream)
{
    return stream_is_strided(stream) ? STREAM_STRIDED
           : stream->is_backward     ? STREAM_BACKWARD
           : stream->run.start == 0  ? STREAM_FROM_START
                                     : STREAM_FORWARD;
}

uint64_t stream_length(const struct stream *stream)
{
    return stream_is_strided(stream)
               ? (stream->step_count + UINT64_C(1)) * max_u64(stream->step_bytes, SMALL_PAGE_BYTES)
               : extent_bytes(stream->run);
}

/* By the mean stride, which is exact also where each read is rounded to a page. */
int64_t stream_step_start(const struct stream *stream, uint32_t steps_on)
{
    int64_t covered = (int64_t)(stream->run.start - stream->origin);
    int64_t stride = covered / stream->step_count, rest = covered % stream->step_count;
    int64_t distance, start;

    if (__builtin_mul_overflow(stride, steps_on, &distance) ||
        __builtin_add_overflow(distance + rest * steps_on / stream->step_count,
                               (int64_t)stream->run.start, &start))
        return -1;
    return start;
}

uint64_t stream_edge(const struct stream *stream)
{
    return stream->is_backward ? stream->run.start : stream->run.end;
}
