/*
 * A "run" is reads that touch one another, going up or down. A "stream" is one run, or runs that
 * start at equal distances: its "stride".
 */
#ifndef CREMAFS_PREDICT_STREAM_H
#define CREMAFS_PREDICT_STREAM_H

#include "predict/history.h"

enum {
    PROVING_STEPS = 3 /* among many random reads, three are often in line */
};

struct stream {
    struct byte_extent run;
    uint64_t guessed_to; /* the offset that guesses have reached, in the run's direction */
    uint64_t origin;     /* of its first run */
    uint64_t step_bytes; /* of the run before this one */
    uint32_t step_count, guessed_steps;
    uint32_t read_count; /* of the run */
    uint32_t last_turn;  /* 0 while it is unused */
    bool is_backward;
    bool is_uneven;   /* its steps differ by up to a page */
    bool was_resumed; /* after a read of another, so being left does not end it */
};

bool stream_is_sequential(const struct stream *stream);
bool stream_is_strided(const struct stream *stream);
/* It is one of those two. */
bool stream_is_proven(const struct stream *stream);
enum stream_shape stream_shape(const struct stream *stream);
/* The bytes that it has read. A step counts as a small page at least. */
uint64_t stream_length(const struct stream *stream);
/* The end of its run that moves. */
uint64_t stream_edge(const struct stream *stream);
/* Where a later run will start, given a step so far. Negative if that is in no file. */
int64_t stream_step_start(const struct stream *stream, uint32_t steps_on);

#endif
