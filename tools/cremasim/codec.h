/* One kind of packing. */
#ifndef CREMASIM_CODEC_H
#define CREMASIM_CODEC_H

#include <stdbool.h>
#include <stddef.h>

struct span {
    unsigned char *next;
    size_t size;
};

/* A codec that the build lacks has only its name. */
struct codec {
    const char *name;
    /* Returns a decoder, or NULL without memory. */
    void *(*start)(void);
    /* Moves bytes from `in` to `out`, and says if the input may end there. False for damage. */
    bool (*step)(void *decoder, struct span *in, struct span *out, bool *is_complete);
    void (*stop)(void *decoder);
};

extern const struct codec gzip_codec, xz_codec, zstd_codec;

/* Advances until `size` bytes are left. */
static inline void span_leave(struct span *span, size_t size)
{
    span->next += span->size - size;
    span->size = size;
}

#endif
