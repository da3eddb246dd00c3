/* Messages and the progress line, on stderr, and names made safe to print. For any thread. */
#ifndef CREMACTL_CONSOLE_H
#define CREMACTL_CONSOLE_H

#include <stdbool.h>
#include <stdio.h>

void console_init(void);
/* Says how many complaints were held back. */
void console_finish(void);
bool console_is_utf8(void);

/* Prints one line, with names escaped. Returns false, for `return complain(...)`. */
bool complain(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* The same for one of many files: only the first 20 such lines are printed. */
bool complain_of_file(const char *path, const char *cause);

/* Replaces the progress line, if stderr is a terminal. "" clears it. */
void show_progress(const char *line);

/* Writes as \xNN whatever the locale cannot print, or a terminal would obey. */
void print_escaped(const char *text, FILE *stream);
/* The same, but only the end of it, after "...", if the whole is wider than `columns`. */
void print_escaped_end(const char *text, int columns, FILE *stream);

#endif
