/* Stands in for unpack.c in a build without libarchive. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/lines.h"
#include "console.h"
#include "unpack.h"

/* What the handle points to. */
struct plain_input {
    FILE *file;
    const char *name;
};

int unpacker_open(FILE *file, const char *name, struct unpacker **unpacker)
{
    struct plain_input *input = malloc(sizeof(*input));

    *unpacker = (struct unpacker *)input;
    if (!input)
        return complain(-ENOMEM, "out of memory");
    *input = (struct plain_input){file, name};
    return 0;
}

ssize_t unpacker_read(struct unpacker *unpacker, void *bytes, size_t size)
{
    const struct plain_input *input = (const struct plain_input *)unpacker;
    ssize_t count = lines_read_file(input->file, bytes, size);

    return count < 0 ? complain(-EIO, "cannot read %s: %s", input->name, strerror(errno)) : count;
}

void unpacker_close(struct unpacker *unpacker)
{
    free(unpacker);
}
