#include "codec.h"

#if CREMA_HAS_ZSTD
#include <zstd.h>

static void *start(void)
{
    return ZSTD_createDStream();
}

static bool step(void *decoder, struct span *in, struct span *out, bool *is_complete)
{
    ZSTD_inBuffer source = {in->next, in->size, 0};
    ZSTD_outBuffer target = {out->next, out->size, 0};
    size_t status = ZSTD_decompressStream(decoder, &target, &source);

    span_leave(in, source.size - source.pos);
    span_leave(out, target.size - target.pos);
    *is_complete = status == 0;
    return !ZSTD_isError(status);
}

static void stop(void *decoder)
{
    ZSTD_freeDStream(decoder);
}

const struct codec zstd_codec = {"zstd", start, step, stop};
#else
const struct codec zstd_codec = {.name = "zstd"};
#endif
