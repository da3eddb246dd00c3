/*
 * Reads numbered lines from text as any editor saved it: rules files, path lists and traces.
 *
 * Lines end in LF, CRLF or CR. A byte-order mark selects UTF-16 or UTF-32, which is converted to
 * UTF-8. Other bytes pass unchanged, since a file name or a comment need not be valid UTF-8.
 */
#ifndef CREMAFS_BASE_LINES_H
#define CREMAFS_BASE_LINES_H

#include <iconv.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

enum {
    LINES_CHUNK_BYTES = 4096
};

/* Starts zeroed, but for the first group. */
struct lines {
    /* Gives fewer bytes than `size` only at the end, or a negative errno. */
    ssize_t (*read)(void *source, void *bytes, size_t size);
    void *source;
    char *text; /* receives each line, without its end */
    size_t text_bytes;

    uint64_t number;
    bool is_unfinished; /* the input ended within the line */
    char fault[64];     /* why lines_next failed, unless `read` did */

    const char *encoding; /* NULL: no conversion */
    iconv_t converter;
    bool has_started, is_after_cr;
    size_t raw_bytes, decoded_bytes, position;
    char raw[LINES_CHUNK_BYTES], decoded[2 * LINES_CHUNK_BYTES];
};

/*
 * Returns 1 with a line and 0 at the end. Fails with -EINVAL for a NUL, -EILSEQ for broken UTF-16
 * or UTF-32, -E2BIG for a line that does not fit, or the error of `read`.
 */
int lines_next(struct lines *lines);
void lines_close(struct lines *lines);
/* A `read` for a source that is a FILE. */
ssize_t lines_read_file(void *file, void *bytes, size_t size);

#endif
