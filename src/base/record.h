/*
 * A buffered stream of records, over a socket or a file, between processes on one machine.
 *
 * A record is a kind and its fields, each under a tag from 1 up and in rising order. A reader gets
 * 0 for a field that is absent, and skips those that it does not ask for, so fields can come and
 * go. A tag is never used again. The calls that take a value write it, or else ignore it and return
 * what they read: one function describes a record for both sides.
 *
 * The first failure stays in `error`. After it nothing is written, and everything reads as 0.
 */
#ifndef CREMAFS_BASE_RECORD_H
#define CREMAFS_BASE_RECORD_H

#include <stdbool.h>
#include <stddef.h>

#include "base/units.h"

#define MAX_RECORD_DATA_BYTES (128 * KIB)

struct records {
    int fd;
    bool is_reading;
    bool is_untagged; /* as in version 1 of the restart state: a field's place is its tag */
    int error;        /* -EPIPE at the end, and -ETIMEDOUT after the socket's timeout */
    uint64_t *words;
    size_t start, next, end; /* in `words`, of the present record */
    unsigned group_start, last_tag;
    size_t filled_bytes; /* by reading */
};

/* The descriptor stays the caller's. */
struct records records_open(int fd, bool is_reading);
void records_close(struct records *records);

/* For writing. */
void record_begin(struct records *records, unsigned kind);
int records_flush(struct records *records);
/* For reading. Returns the next record's kind, or 0 after a failure. */
unsigned record_next(struct records *records);
/* The same, but only if the next record is of this kind and needs no wait. */
bool record_next_if(struct records *records, unsigned kind);

/* Starts the tags afresh, for a part that several records share. Groups rise from 1 to 63. */
void record_group(struct records *records, unsigned group);
/* Tags go up to 1023. */
uint64_t record_word(struct records *records, unsigned tag, uint64_t value);

/* For any integer, bit field or atomic. */
#define CARRY(records, tag, field) \
    ((field) = (__typeof__(+(field)))record_word(records, tag, (uint64_t)(field)))

/* What is read lasts until the next record, and a NUL follows it. */
const void *record_data(struct records *records, unsigned tag, const void *data, size_t *size);
const char *record_text(struct records *records, unsigned tag, const char *text);
/* For a field of fixed size, which what is read must fit. */
void record_bytes(struct records *records, unsigned tag, void *field, size_t size);
void record_string(struct records *records, unsigned tag, char *field, size_t capacity);

#endif
