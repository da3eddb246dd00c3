/* Names may hold any bytes. These decode UTF-8, and escape what is unsafe to print. */
#ifndef CREMAFS_BASE_TEXT_H
#define CREMAFS_BASE_TEXT_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

enum {
    TEXT_ESCAPE_BYTES = 4 /* the most that text_escape makes of one byte */
};

/* The length of the UTF-8 character at `text`. If there is none: 0, and `code` is the byte. */
int text_decode(const char *text, uint32_t *code);
uint32_t text_lower(uint32_t code);
/* Unicode's line breaks and bidirectional marks count too. */
bool text_is_control(uint32_t code);
/* The length of the space at `text`, or 0. Pasted text has no-break and zero-width ones too. */
size_t text_blank_length(const char *text);
/*
 * Writes control characters, backslashes and bytes that are not UTF-8 as \xNN. What does not fit in
 * `size` is cut off after a whole character. Returns `out`.
 */
char *text_escape(const char *text, char *out, size_t size);

#endif
