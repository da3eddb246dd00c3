/* Reads files through a pattern, as the daemon does, in a cache where guesses arrive at once. */
#ifndef CREMAFS_TESTS_PREDICT_REPLAY_H
#define CREMAFS_TESTS_PREDICT_REPLAY_H

#include "predict/guess.h"

#define PAGE_BYTES (4 * KIB)
#define FILE_BYTES (1024 * MIB)

struct replay {
    struct read_history history; /* of all its files */
    struct read_pattern pattern;
    struct guess_limits limits;
    uint64_t file_id;
    uint32_t abandoned; /* at the last read */

    /* Since the replay began. */
    uint64_t waits; /* reads that found a page missing */
    uint64_t used_bytes, wasted_bytes;
};

extern struct replay replay;

/* Opens the first file, behind a link that 2 MiB keep busy. */
void replay_begin(void);
void replay_next_file(void);
void replay_read(uint64_t offset, uint64_t bytes);
void replay_run(uint64_t offset, uint64_t bytes, uint64_t read_bytes);

#endif
