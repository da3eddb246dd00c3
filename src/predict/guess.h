/*
 * Says what to fetch ahead of a pattern's last read. How far guesses go is the least of three:
 *  - Evidence: as far as earlier streams went (see history.h); past them all, four times the
 * excess.
 *  - Need: what keeps the link busy, or a quarter of the stream so far if that is more.
 *  - Credit: a guess costs its bytes until it is used, and each read earns a quarter of its own.
 */
#ifndef CREMAFS_PREDICT_GUESS_H
#define CREMAFS_PREDICT_GUESS_H

#include "predict/bandwidth.h"
#include "predict/pattern.h"

struct guess_limits {
    uint64_t file_bytes;
    struct link_sizes link;
    uint64_t ahead_bytes; /* how far guesses may go at most */
    uint64_t room_bytes;  /* in memory, for this guess */
    bool is_in_order;     /* reads run one at a time, so a step costs as much early as late */
};

/* Returns false if there is none for now. */
bool guess_next(struct read_pattern *pattern, struct guess_limits limits,
                struct byte_extent *guess);
/* For as much of a guess as has to be fetched. */
void guess_pay(struct read_pattern *pattern, uint64_t bytes);
/* For guesses that were used, or never sent. */
void guess_refund(struct read_pattern *pattern, uint64_t bytes);

#endif
