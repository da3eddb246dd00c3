/*
 * Each packing is a codec with one `step` that moves bytes from an input span to an output span.
 * Streams that follow each other are read as one, as the command-line tools do. A stream that is
 * cut short or fails its checksum is an error.
 */
#include "unpack.h"

#include <errno.h>
#include <lzma.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <zlib.h>
#include <zstd.h>

#include "console.h"

enum {
    INPUT_BYTES = 1 << 16
};

struct span {
    unsigned char *next;
    size_t size;
};

struct codec {
    const char *name;
    bool (*start)(struct unpacker *unpacker);
    /* Returns false for damaged data. */
    bool (*step)(struct unpacker *unpacker, struct span *in, struct span *out);
};

struct unpacker {
    FILE *file;
    const char *name;
    const struct codec *codec;
    bool complete; /* the input may end here */
    z_stream gzip;
    lzma_stream xz;
    ZSTD_DStream *zstd;
    struct span input;
    unsigned char buffer[INPUT_BYTES];
};

static void leave(struct span *span, size_t size)
{
    span->next += span->size - size;
    span->size = size;
}

static bool plain_start(struct unpacker *unpacker)
{
    unpacker->complete = true;
    return true;
}

static bool plain_step(struct unpacker *unpacker, struct span *in, struct span *out)
{
    size_t size = in->size < out->size ? in->size : out->size;

    (void)unpacker;
    memcpy(out->next, in->next, size);
    leave(in, in->size - size);
    leave(out, out->size - size);
    return true;
}

static bool gzip_start(struct unpacker *unpacker)
{
    enum {
        EXPECT_GZIP_HEADER = 16
    };

    return inflateInit2(&unpacker->gzip, MAX_WBITS + EXPECT_GZIP_HEADER) == Z_OK;
}

static bool gzip_step(struct unpacker *unpacker, struct span *in, struct span *out)
{
    z_stream *stream = &unpacker->gzip;

    stream->next_in = in->next;
    stream->avail_in = in->size;
    stream->next_out = out->next;
    stream->avail_out = out->size;
    int status = inflate(stream, Z_NO_FLUSH);
    leave(in, stream->avail_in);
    leave(out, stream->avail_out);
    unpacker->complete = status == Z_STREAM_END;
    if (unpacker->complete)
        status = inflateReset(stream);
    return status == Z_OK || status == Z_BUF_ERROR;
}

static bool xz_start(struct unpacker *unpacker)
{
    return lzma_stream_decoder(&unpacker->xz, UINT64_MAX, LZMA_CONCATENATED) == LZMA_OK;
}

static bool xz_step(struct unpacker *unpacker, struct span *in, struct span *out)
{
    lzma_stream *stream = &unpacker->xz;

    stream->next_in = in->next;
    stream->avail_in = in->size;
    stream->next_out = out->next;
    stream->avail_out = out->size;
    lzma_ret status = lzma_code(stream, in->size > 0 ? LZMA_RUN : LZMA_FINISH);
    leave(in, stream->avail_in);
    leave(out, stream->avail_out);
    unpacker->complete = status == LZMA_STREAM_END;
    return status == LZMA_OK || status == LZMA_STREAM_END || status == LZMA_BUF_ERROR;
}

static bool zstd_start(struct unpacker *unpacker)
{
    unpacker->zstd = ZSTD_createDStream();
    return unpacker->zstd != NULL;
}

static bool zstd_step(struct unpacker *unpacker, struct span *in, struct span *out)
{
    ZSTD_inBuffer source = {in->next, in->size, 0};
    ZSTD_outBuffer target = {out->next, out->size, 0};
    size_t status = ZSTD_decompressStream(unpacker->zstd, &target, &source);

    leave(in, source.size - source.pos);
    leave(out, target.size - target.pos);
    unpacker->complete = status == 0;
    return !ZSTD_isError(status);
}

static const struct codec plain = {"plain", plain_start, plain_step};
static const struct codec gzip = {"gzip", gzip_start, gzip_step};
static const struct codec xz = {"xz", xz_start, xz_step};
static const struct codec zstd = {"zstd", zstd_start, zstd_step};

static const struct codec *recognise(const struct span *start)
{
    static const struct {
        const char *magic;
        const struct codec *codec;
    } signs[] = {
        {"\x1f\x8b", &gzip},
        {"\3757zXZ", &xz},
        {"\x28\xb5\x2f\xfd", &zstd},
        {"\x50\x2a\x4d\x18", &zstd}, /* the skippable frame that pzstd starts with */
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
    return made->codec->start(made) ? 0 : complain(-ENOMEM, "out of memory");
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
        if (!unpacker->codec->step(unpacker, &unpacker->input, &out))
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
    /* Each of these accepts a decoder that was never started. */
    inflateEnd(&unpacker->gzip);
    lzma_end(&unpacker->xz);
    ZSTD_freeDStream(unpacker->zstd);
    free(unpacker);
}
