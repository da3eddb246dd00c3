/*
 * Sorts the reads of one open file into streams. A read extends a stream's run, or takes its next
 * step, or else starts a stream, which has a stride if it is in line with two others.
 */
#ifndef CREMAFS_PREDICT_PATTERN_H
#define CREMAFS_PREDICT_PATTERN_H

#include "predict/stream.h"

enum {
    PATTERN_STREAMS = 16
};

struct read_pattern {
    uint64_t page_bytes;
    struct read_history history;
    struct footprint footprint;
    int64_t first_credit_bytes;
    uint32_t turn;
    unsigned current; /* the stream of the last read */
    struct stream streams[PATTERN_STREAMS];
};

void pattern_init(struct read_pattern *pattern, uint64_t page_bytes,
                  const struct read_history *history);
/* Returns a bit for each stream whose guesses are no longer wanted. */
uint32_t pattern_follow(struct read_pattern *pattern, struct byte_extent read, uint64_t file_bytes);
/* The last read found that what was guessed is gone, so its stream's guesses start afresh. */
void pattern_forget_guesses(struct read_pattern *pattern);
/* At the close: adds what it has learned to a history, which others may have changed meanwhile. */
void pattern_end(struct read_pattern *pattern, uint64_t file_id, uint64_t file_bytes,
                 struct read_history *history);

#endif
