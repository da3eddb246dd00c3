/*
 * What programs have done in files of one kind: how long their streams were, which places they
 * read, and whether guessing has paid. A kind is a name's extension.
 *
 * A reader takes a copy at its first miss, and hands that back when it closes the file.
 */
#ifndef CREMAFS_PREDICT_HISTORY_H
#define CREMAFS_PREDICT_HISTORY_H

#include "predict/places.h"

/* The length of a stream that only the file's end stopped. */
#define ENDLESS_BYTES UINT64_MAX
#define FIRST_CREDIT_BYTES ((int64_t)(2 * MIB))
#define MOST_CREDIT_BYTES ((int64_t)(8 * MIB))

enum stream_shape {
    STREAM_FROM_START, /* forward too, but a header is seldom as long as a member */
    STREAM_FORWARD,
    STREAM_BACKWARD,
    STREAM_STRIDED,
    STREAM_SHAPES
};

enum {
    KEPT_LENGTHS = 8,
    HISTORY_SLOTS = 512,
    HISTORY_WAYS = 4
};

struct lengths {
    uint64_t bytes[KEPT_LENGTHS]; /* the newest first; 0 past the last */
};

struct read_history {
    struct lengths lengths[STREAM_SHAPES];
    struct places places;
    int64_t credit_bytes; /* that may yet be fetched in vain */
};

/* The files that share a history. */
struct file_group {
    uint64_t folder_id;
    uint32_t kind;
};

/* Ready when zeroed. The owner locks it. */
struct histories {
    uint64_t turn;
    struct history_slot {
        struct file_group group;
        uint64_t used_turn; /* 0 while it is empty */
        struct read_history history;
    } slots[HISTORY_SLOTS];
};

void lengths_add(struct lengths *lengths, uint64_t bytes);
/* A length that three in four reached, of the streams that reached `bytes`. 0 if none did. */
uint64_t lengths_expect(const struct lengths *lengths, uint64_t bytes);
uint64_t lengths_longest(const struct lengths *lengths);

/* Adds to the credit, within its bounds. */
void history_earn(struct read_history *history, int64_t bytes);

uint32_t name_kind(const char *name);
/* A folder without a history has that of its kind in the folder that was read last. */
const struct read_history *histories_find(const struct histories *histories,
                                          struct file_group group);
/* Gives the same, for a change. Call histories_share after that. */
struct read_history *histories_edit(struct histories *histories, struct file_group group);
void histories_share(struct histories *histories, struct file_group group);

#endif
