/* Reads a file or a pipe, and unpacks it if it starts like gzip, xz or zstd. */
#ifndef CREMASIM_UNPACK_H
#define CREMASIM_UNPACK_H

#include <stdio.h>
#include <sys/types.h>

struct unpacker;

/* Faults are printed, under `name`. Close the unpacker even if opening fails. */
int unpacker_open(FILE *file, const char *name, struct unpacker **unpacker);
/* Returns the number of bytes, which is less than `size` only at the end, or a negative errno. */
ssize_t unpacker_read(struct unpacker *unpacker, void *bytes, size_t size);
void unpacker_close(struct unpacker *unpacker);

#endif
