/* What cremasim says on standard error: faults, and progress when that is a terminal. */
#ifndef CREMASIM_CONSOLE_H
#define CREMASIM_CONSOLE_H

#include <stddef.h>
#include <stdio.h>

/* Loops report progress once in this many requests. */
enum {
    PROGRESS_INTERVAL = 1 << 19
};

void console_init(void);
/* Replaces the progress line. */
__attribute__((format(printf, 1, 2))) void show_progress(const char *format, ...);
void clear_progress(void);
/* Prints one line, made printable, and returns `error`. */
__attribute__((format(printf, 2, 3))) int complain(int error, const char *format, ...);

/* Copies as much as fits, with \xNN for each byte that is not part of printable UTF-8. */
void make_printable(char *printable, size_t size, const char *text);

#endif
