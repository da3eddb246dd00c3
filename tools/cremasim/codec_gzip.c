#include "codec.h"

#if CREMA_HAS_GZIP
#include <stdlib.h>
#include <zlib.h>

enum {
    EXPECT_GZIP_HEADER = 16
};

static void *start(void)
{
    z_stream *stream = calloc(1, sizeof(*stream));

    if (stream && inflateInit2(stream, MAX_WBITS + EXPECT_GZIP_HEADER) == Z_OK)
        return stream;
    free(stream);
    return NULL;
}

static bool step(void *decoder, struct span *in, struct span *out, bool *is_complete)
{
    z_stream *stream = decoder;

    stream->next_in = in->next;
    stream->avail_in = in->size;
    stream->next_out = out->next;
    stream->avail_out = out->size;
    int status = inflate(stream, Z_NO_FLUSH);
    span_leave(in, stream->avail_in);
    span_leave(out, stream->avail_out);
    *is_complete = status == Z_STREAM_END;
    if (*is_complete)
        status = inflateReset(stream);
    return status == Z_OK || status == Z_BUF_ERROR;
}

static void stop(void *decoder)
{
    inflateEnd(decoder);
    free(decoder);
}

const struct codec gzip_codec = {"gzip", start, step, stop};
#else
const struct codec gzip_codec = {.name = "gzip"};
#endif
