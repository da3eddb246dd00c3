/* Names may hold any bytes. These make them inert text, and tell UTF-8 from what is not. */
#ifndef CREMAFS_BASE_TEXT_H
#define CREMAFS_BASE_TEXT_H

#include <stdint.h>
#include <stdio.h>

enum {
    TEXT_ESCAPE_BYTES = 4 /* the most that text_escape makes of one byte */
};

/* The length of the UTF-8 character at `text`, or 0 if the bytes there are none. */
int text_decode(const char *text, uint32_t *code);
/*
 * Writes control characters, backslashes and bytes that are not UTF-8 as \xNN. What does not fit in
 * `size` is cut off after a whole character. Returns `out`.
 */
char *text_escape(const char *text, char *out, size_t size);
/* Prints a JSON string, quotes included. A byte NN that is not UTF-8 becomes \udcNN. */
void text_escape_json(const char *text, FILE *stream);

#endif
