/*
 * Streams that follow each other are read as one, as the command-line tools do. A stream that is
 * cut short or fails its checksum is an error.
 */
#include "unpack.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "codec.h"
#include "console.h"

enum {
    INPUT_BYTES = 1 << 16
};

struct unpacker {
    FILE *file;
    const char *name;
    const struct codec *codec;
    bool complete; /* the input may end here */
    void *decoder;
    struct span input;
    unsigned char buffer[INPUT_BYTES];
};

static bool copy(void *decoder, struct span *in, struct span *out, bool *is_complete)
{
    size_t size = in->size < out->size ? in->size : out->size;

    (void)decoder;
    memcpy(out->next, in->next, size);
    span_leave(in, in->size - size);
    span_leave(out, out->size - size);
    *is_complete = true;
    return true;
}

static const struct codec plain = {.name = "plain", .step = copy};

static const struct codec *recognise(const struct span *start)
{
    static const struct {
        const char *magic;
        const struct codec *codec;
    } signs[] = {
        {"\x1f\x8b", &gzip_codec},
        {"\3757zXZ", &xz_codec},
        {"\x28\xb5\x2f\xfd", &zstd_codec},
        {"\x50\x2a\x4d\x18", &zstd_codec}, /* the skippable frame that pzstd starts with */
    };

    for (size_t i = 0; i < sizeof(signs) / sizeof(signs[0]); i++) {
        size_t size = strlen(signs[i].magic);
        if (start->size >= size && memcmp(start->next, signs[i].magic, size) == 0)
            return signs[i].codec;
    }
    return &plain;
}

static int refill(struct unpacker *unpacker)
{
    if (unpacker->input.size > 0 || feof(unpacker->file))
        return 0;
    unpacker->input.next = unpacker->buffer;
    unpacker->input.size = fread(unpacker->buffer, 1, INPUT_BYTES, unpacker->file);
    if (ferror(unpacker->file))
        return complain(-EIO, "cannot read %s: %s", unpacker->name, strerror(errno));
    return 0;
}

int unpacker_open(FILE *file, const char *name, struct unpacker **unpacker)
{
    struct unpacker *made = calloc(1, sizeof(*made));

    *unpacker = made;
    if (!made)
        return complain(-ENOMEM, "out of memory");
    made->file = file;
    made->name = name;
    made->input.next = made->buffer;
    int error = refill(made);
    if (error)
        return error;
    made->codec = recognise(&made->input);
    if (!made->codec->step)
        return complain(-ENOTSUP, "%s needs the feature %s, which this build lacks", name,
                        made->codec->name);
    if (made->codec->start && !(made->decoder = made->codec->start()))
        return complain(-ENOMEM, "out of memory");
    return 0;
}

ssize_t unpacker_read(struct unpacker *unpacker, void *bytes, size_t size)
{
    struct span out = {bytes, size};

    while (out.size > 0) {
        int error = refill(unpacker);
        if (error)
            return error;

        bool input_ended = unpacker->input.size == 0;
        size_t room = out.size;
        if (input_ended && unpacker->complete)
            break;
        if (!unpacker->codec->step(unpacker->decoder, &unpacker->input, &out, &unpacker->complete))
            return complain(-EBADMSG, "%s: the %s data is damaged, or needs too much memory",
                            unpacker->name, unpacker->codec->name);
        if (input_ended && out.size == room && !unpacker->complete)
            return complain(-EBADMSG, "%s: the %s data is cut short", unpacker->name,
                            unpacker->codec->name);
    }
    return (ssize_t)(size - out.size);
}

void unpacker_close(struct unpacker *unpacker)
{
    if (!unpacker)
        return;
    if (unpacker->decoder)
        unpacker->codec->stop(unpacker->decoder);
    free(unpacker);
}
