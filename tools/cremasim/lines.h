/* Turns bytes into numbered lines of UTF-8, however the text was saved. */
#ifndef CREMASIM_LINES_H
#define CREMASIM_LINES_H

#include <stdbool.h>
#include <stdint.h>

#include "unpack.h"

enum {
    MAX_LINE_BYTES = 8192,
    LINES_BUFFER_BYTES = 1 << 16,
};

enum encoding {
    ENCODING_UNKNOWN,
    ENCODING_UTF8,
    ENCODING_UTF16_LE,
    ENCODING_UTF16_BE
};

/* Starts zeroed, but for `unpacker` and `name`. */
struct lines {
    struct unpacker *unpacker;
    const char *name;

    /* The present line. */
    char text[MAX_LINE_BYTES + 1];
    uint64_t number;
    bool unfinished; /* the input ended within it */

    enum encoding encoding;
    bool after_carriage_return;
    size_t position, size;
    unsigned char buffer[LINES_BUFFER_BYTES];
};

/* Returns 1 with a line, 0 at the end, or a negative errno after printing the fault. */
int lines_next(struct lines *lines);
/* Prints a fault under the present line's number, and returns -EINVAL. */
__attribute__((format(printf, 2, 3))) int lines_complain(const struct lines *lines,
                                                         const char *format, ...);

#endif
