#include "codec.h"

#if CREMA_HAS_XZ
#include <lzma.h>
#include <stdlib.h>

static void *start(void)
{
    lzma_stream *stream = calloc(1, sizeof(*stream));

    if (stream && lzma_stream_decoder(stream, UINT64_MAX, LZMA_CONCATENATED) == LZMA_OK)
        return stream;
    free(stream);
    return NULL;
}

static bool step(void *decoder, struct span *in, struct span *out, bool *is_complete)
{
    lzma_stream *stream = decoder;

    stream->next_in = in->next;
    stream->avail_in = in->size;
    stream->next_out = out->next;
    stream->avail_out = out->size;
    lzma_ret status = lzma_code(stream, in->size > 0 ? LZMA_RUN : LZMA_FINISH);
    span_leave(in, stream->avail_in);
    span_leave(out, stream->avail_out);
    *is_complete = status == LZMA_STREAM_END;
    return status == LZMA_OK || status == LZMA_STREAM_END || status == LZMA_BUF_ERROR;
}

static void stop(void *decoder)
{
    lzma_end(decoder);
    free(decoder);
}

const struct codec xz_codec = {"xz", start, step, stop};
#else
const struct codec xz_codec = {.name = "xz"};
#endif
