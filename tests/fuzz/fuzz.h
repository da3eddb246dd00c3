/* What the fuzz targets share. Each opens with the properties that it holds. */
#ifndef CREMAFS_TESTS_FUZZ_FUZZ_H
#define CREMAFS_TESTS_FUZZ_FUZZ_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define require(condition) ((condition) ? (void)0 : fuzz_fail(__FILE__, __LINE__, #condition))

enum {
    MAX_ARGUMENTS = 32
};

int LLVMFuzzerInitialize(int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

_Noreturn void fuzz_fail(const char *file, int line, const char *condition);

/* A copy with a zero byte after it, which the caller frees. */
char *copy_text(const void *data, size_t size);

/* Each has an allocation of its own, so that a read past its end is caught. */
struct arguments {
    int count;
    char *values[MAX_ARGUMENTS + 1];
};

/* The program's name, then one argument for each line. */
struct arguments arguments_from_lines(const void *data, size_t size);
void arguments_free(struct arguments *arguments);

/* A file in memory, which starts zeroed and lasts as long as the process. */
struct memory_file {
    int fd;
    char path[32];
};

/* Replaces its contents, and returns its path. */
const char *memory_file_fill(struct memory_file *file, const void *data, size_t size);

/* Takes over stdout and stderr. */
void capture_begin(void);
/* Gives them back. Stderr must have had one line of text if `failed`, and else nothing. */
void capture_end(bool failed);

#endif
