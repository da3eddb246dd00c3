/*
 * cremasim's unpacking. Any input gives the same bytes, or an error, whatever the size of the
 * reads. Packed here, it comes back whole, also from joined streams. A packing that is cut is
 * refused, and one with a flipped bit is refused or unharmed.
 */
#include "fuzz.h"

#include <lzma.h>
#include <zlib.h>
#include <zstd.h>

#include "cremasim/unpack.h"

enum {
    ROOM_BYTES = 1 << 16,
    MAGIC_BYTES = 6, /* without which the rest passes as plain text */
    CHOICE_BYTES = 3,
};

static uint8_t packed[ROOM_BYTES], unpacked[ROOM_BYTES];

/* Each of these appends one stream to `packed`, and returns the new end. */

static size_t pack_gzip(size_t end, const uint8_t *data, size_t size)
{
    enum {
        SMALL_WINDOW_WITH_GZIP_HEADER = 9 + 16
    };
    z_stream stream = {.next_in = (uint8_t *)data,
                       .avail_in = size,
                       .next_out = packed + end,
                       .avail_out = ROOM_BYTES - end};

    require(deflateInit2(&stream, 1, Z_DEFLATED, SMALL_WINDOW_WITH_GZIP_HEADER, 1, 0) == Z_OK);
    require(deflate(&stream, Z_FINISH) == Z_STREAM_END);
    deflateEnd(&stream);
    return end + stream.total_out;
}

static size_t pack_xz(size_t end, const uint8_t *data, size_t size)
{
    lzma_options_lzma options;
    lzma_filter filters[] = {{LZMA_FILTER_LZMA2, &options}, {LZMA_VLI_UNKNOWN, NULL}};

    require(!lzma_lzma_preset(&options, 0));
    options.dict_size = LZMA_DICT_SIZE_MIN;
    require(lzma_stream_buffer_encode(filters, LZMA_CHECK_CRC64, NULL, data, size, packed, &end,
                                      ROOM_BYTES) == LZMA_OK);
    return end;
}

static size_t pack_zstd(size_t end, const uint8_t *data, size_t size)
{
    ZSTD_CCtx *context = ZSTD_createCCtx();

    require(context);
    ZSTD_CCtx_setParameter(context, ZSTD_c_checksumFlag, 1);
    size = ZSTD_compress2(context, packed + end, ROOM_BYTES - end, data, size);
    require(!ZSTD_isError(size));
    ZSTD_freeCCtx(context);
    return end + size;
}

/* Returns the size, which stops at ROOM_BYTES, or a negative errno. `step` is a power of two. */
static ssize_t unpack(const uint8_t *data, size_t size, size_t step, uint8_t *out)
{
    FILE *file = fmemopen((void *)data, size, "r");
    struct unpacker *unpacker;
    ssize_t total = 0;

    require(file);
    capture_begin();
    ssize_t got = unpacker_open(file, "input", &unpacker);
    for (bool has_more = got == 0; has_more; has_more = got == (ssize_t)step && total < ROOM_BYTES)
        total += got = unpacker_read(unpacker, out + total, step);
    capture_end(got < 0);
    unpacker_close(unpacker);
    fclose(file);
    return got < 0 ? got : total;
}

static void check_any_step(const uint8_t *data, size_t size, size_t step)
{
    static uint8_t in_steps[ROOM_BYTES];
    ssize_t total = unpack(data, size, ROOM_BYTES, unpacked);
    ssize_t total_in_steps = unpack(data, size, step, in_steps);

    /* At the end of the room, one may have looked further ahead than the other. */
    if (total != ROOM_BYTES && total_in_steps != ROOM_BYTES)
        require(total == total_in_steps && (total < 0 || memcmp(unpacked, in_steps, total) == 0));
}

static bool holds(ssize_t total, const uint8_t *data, size_t size)
{
    return total == (ssize_t)size && memcmp(unpacked, data, size) == 0;
}

static void check_packing(unsigned kind, const uint8_t *data, size_t size, size_t step,
                          size_t place)
{
    static size_t (*const packers[])(size_t, const uint8_t *, size_t) = {pack_gzip, pack_xz,
                                                                         pack_zstd};
    if (!holds(unpack(data, size, step, unpacked), data, size))
        return; /* it is packed already, and packing twice is refused */
    size_t head = place % (size + 1);
    size_t joint = packers[kind](0, data, head);
    size_t end = packers[kind](joint, data + head, size - head);
    size_t harmed = MAGIC_BYTES + place / 8 % (end - MAGIC_BYTES);

    require(holds(unpack(packed, end, step, unpacked), data, size));
    require(harmed == joint || unpack(packed, harmed, step, unpacked) < 0);
    packed[harmed] ^= 1 << place % 8;
    ssize_t total = unpack(packed, end, ROOM_BYTES, unpacked);
    require(total < 0 || total == ROOM_BYTES || holds(total, data, size));
}

/* The first byte chooses the packing, or none, and the step. The next two choose a place. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size <= CHOICE_BYTES || size > ROOM_BYTES / 4)
        return 0;
    unsigned kind = data[0] % 4;
    size_t step = (size_t)1 << data[0] / 4 % 16;

    if (kind == 0)
        check_any_step(data + CHOICE_BYTES, size - CHOICE_BYTES, step);
    else
        check_packing(kind - 1, data + CHOICE_BYTES, size - CHOICE_BYTES, step,
                      data[1] << 8 | data[2]);
    return 0;
}
