#include "base/record.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/message.h"

/* A record's first word has its kind above its length. */
enum {
    KIND_SHIFT = 32,
    WORD_BYTES = sizeof(uint64_t),
    MAX_RECORD_WORDS = (MAX_RECORD_DATA_BYTES + 16 * KIB) / WORD_BYTES,
    BUFFER_WORDS = 2 * MAX_RECORD_WORDS
};

/*
 * A field's first word has its group and tag, its form, and a number. That is the value itself, or
 * the size of the bytes that follow.
 */
enum {
    TAG_SHIFT = 48,
    FORM_SHIFT = 46,
    TAGS_PER_GROUP = 1024
};
#define NUMBER_MASK ((UINT64_C(1) << FORM_SHIFT) - 1)

enum form {
    FORM_NUMBER,
    FORM_WORD, /* a value too large for the number follows */
    FORM_DATA,
    FORM_MASK
};

static void fail(struct records *records, int error)
{
    records->error = records->error ? records->error : error;
    records->start = records->next = records->end = 0;
}

struct records records_open(int fd, bool is_reading)
{
    struct records records = {fd, is_reading, .words = malloc(BUFFER_WORDS * sizeof(uint64_t))};
    records.error = records.words ? 0 : -ENOMEM;
    return records;
}

void records_close(struct records *records)
{
    free(records->words);
    records->words = NULL;
}

static void end_record(struct records *records)
{
    if (records->next > records->start && records->next == records->end)
        fail(records, -EMSGSIZE);
    if (records->next > records->start)
        records->words[records->start] |= records->next - records->start;
    records->start = records->end = records->next;
}

int records_flush(struct records *records)
{
    end_record(records);
    fail(records, write_fully(records->fd, records->words, records->next * WORD_BYTES));
    return records->error;
}

static uint64_t carry_word(struct records *records, uint64_t value)
{
    if (records->next == records->end)
        return records->is_reading ? 0 : value;
    if (records->is_reading)
        return records->words[records->next++];
    return records->words[records->next++] = value;
}

void record_begin(struct records *records, unsigned kind)
{
    end_record(records);
    if (records->next + MAX_RECORD_WORDS > BUFFER_WORDS)
        records_flush(records);
    if (records->error)
        return;
    records->end = records->start + MAX_RECORD_WORDS;
    carry_word(records, (uint64_t)kind << KIND_SHIFT);
    record_group(records, 0);
}

/* Has `count` words from the start of the record in the buffer. */
static bool fill(struct records *records, size_t count)
{
    if (!records->error && records->filled_bytes < (records->start + count) * WORD_BYTES) {
        records->filled_bytes -= records->start * WORD_BYTES;
        memmove(records->words, records->words + records->start, records->filled_bytes);
        records->start = 0;
    }
    while (!records->error && records->filled_bytes < count * WORD_BYTES) {
        ssize_t got = read_some(records->fd, (char *)records->words + records->filled_bytes,
                                BUFFER_WORDS * sizeof(uint64_t) - records->filled_bytes);
        if (got < 0)
            fail(records, (int)got);
        else
            records->filled_bytes += got;
    }
    return !records->error;
}

unsigned record_next(struct records *records)
{
    records->start = records->end;
    if (!fill(records, 1))
        return 0;
    uint64_t head = records->words[records->start];
    uint32_t count = (uint32_t)head;
    if (count == 0 || count > MAX_RECORD_WORDS || head >> KIND_SHIFT == 0)
        fail(records, -EPROTO);
    if (!fill(records, count))
        return 0;
    records->next = records->start + 1;
    records->end = records->start + count;
    record_group(records, 0);
    return head >> KIND_SHIFT;
}

bool record_next_if(struct records *records, unsigned kind)
{
    return !records->error && (records->end + 1) * WORD_BYTES <= records->filled_bytes &&
           records->words[records->end] >> KIND_SHIFT == kind && record_next(records);
}

void record_group(struct records *records, unsigned group)
{
    records->group_start = group * TAGS_PER_GROUP;
    records->last_tag = 0;
}

static enum form form_of(uint64_t head)
{
    return head >> FORM_SHIFT & FORM_MASK;
}

static size_t field_words(uint64_t head)
{
    if (form_of(head) == FORM_DATA)
        return 1 + (head & NUMBER_MASK) / WORD_BYTES + 1;
    return form_of(head) == FORM_WORD ? 2 : 1;
}

/* Moves past the fields before this one. Returns whether it is the next. */
static bool find_field(struct records *records, unsigned tag)
{
    if (records->is_untagged) {
        records->next = min_u64(records->end, records->next + tag - records->last_tag - 1);
        records->last_tag = tag;
        return records->next < records->end;
    }
    while (records->next < records->end) {
        uint64_t head = records->words[records->next];
        if (head >> TAG_SHIFT >= records->group_start + tag)
            return head >> TAG_SHIFT == records->group_start + tag;
        records->next = min_u64(records->end, records->next + field_words(head));
    }
    return false;
}

/* Carries a value, or the size of the data that follows. */
static uint64_t carry_number(struct records *records, unsigned tag, enum form form, uint64_t number)
{
    if (records->is_untagged)
        return carry_word(records, number);
    uint64_t head = carry_word(records, (uint64_t)(records->group_start + tag) << TAG_SHIFT |
                                            (uint64_t)form << FORM_SHIFT | (number & NUMBER_MASK));
    return form_of(head) == FORM_WORD ? carry_word(records, number) : head & NUMBER_MASK;
}

uint64_t record_word(struct records *records, unsigned tag, uint64_t value)
{
    if (records->is_reading ? !find_field(records, tag) : value == 0)
        return 0;
    uint64_t read =
        carry_number(records, tag, value > NUMBER_MASK ? FORM_WORD : FORM_NUMBER, value);
    return records->is_reading ? read : value;
}

const void *record_data(struct records *records, unsigned tag, const void *data, size_t *size)
{
    bool is_absent = records->is_reading && !find_field(records, tag);
    *size = is_absent ? 0 : carry_number(records, tag, FORM_DATA, *size);
    size_t count = *size / WORD_BYTES + 1;
    if (!is_absent && count > records->end - records->next)
        fail(records, records->is_reading ? -EPROTO : -EMSGSIZE);
    if (is_absent || records->error) {
        *size = 0;
        return "";
    }
    char *bytes = (char *)(records->words + records->next);
    records->next += count;
    if (!records->is_reading) {
        records->words[records->next - 1] = 0;
        memcpy(bytes, data, *size);
    }
    bytes[*size] = '\0';
    return bytes;
}

const char *record_text(struct records *records, unsigned tag, const char *text)
{
    size_t size = records->is_reading ? 0 : strlen(text);
    return record_data(records, tag, text, &size);
}

static void carry_field(struct records *records, unsigned tag, void *field, size_t size,
                        size_t capacity)
{
    const void *data = record_data(records, tag, field, &size);
    if (!records->is_reading)
        return;
    if (size > capacity)
        fail(records, -EPROTO);
    memset(field, 0, capacity);
    memcpy(field, data, records->error ? 0 : size);
}

void record_bytes(struct records *records, unsigned tag, void *field, size_t size)
{
    carry_field(records, tag, field, size, size);
}

void record_string(struct records *records, unsigned tag, char *field, size_t capacity)
{
    carry_field(records, tag, field, strnlen(field, capacity - 1), capacity - 1);
    field[capacity - 1] = '\0';
}
