/*
 * Streams that follow each other are read as one, as the command-line tools do. A stream that is
 * cut short or fails its checksum is an error.
 */
#include "unpack.h"

#include <archive.h>
#include <errno.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#if CREMA_HAS_GZIP
#include <zlib.h>
#endif

#include "console.h"

enum {
    BLOCK_BYTES = 1 << 16,
    EXPECT_GZIP_HEADER = 16
};

struct unpacker {
    FILE *file;
    const char *name;
    struct archive *archive;
    int error; /* the first, which has been printed */
    bool has_input_ended, is_empty;
#if CREMA_HAS_GZIP
    z_stream checker;
    bool is_gzip;
#endif
    unsigned char block[BLOCK_BYTES];
};

static void refuse(struct unpacker *unpacker, const char *detail)
{
    if (unpacker->error)
        return;
    unpacker->error =
        unpacker->has_input_ended
            ? complain(-EBADMSG, "%s: the packed data is cut short", unpacker->name)
            : complain(-EBADMSG, "%s: the packed data is damaged, or needs too much memory: %s",
                       unpacker->name, detail ? detail : "no cause given");
}

#if CREMA_HAS_GZIP
/* libarchive ignores gzip's checksums, and takes a broken header of a later stream for the end. */
static void check_gzip(struct unpacker *unpacker, size_t size)
{
    z_stream *checker = &unpacker->checker;
    unsigned char discarded[BLOCK_BYTES];
    int status = Z_OK;

    checker->next_in = unpacker->block;
    checker->avail_in = size;
    while (status == Z_OK && checker->avail_in > 0) {
        checker->next_out = discarded;
        checker->avail_out = sizeof(discarded);
        status = inflate(checker, Z_NO_FLUSH);
        unpacker->is_gzip |= checker->total_in > 2; /* zlib stops at a wrong magic number */
        if (status == Z_STREAM_END)
            status = inflateReset(checker);
    }
    if (unpacker->is_gzip && (status != Z_OK || (size == 0 && checker->total_in > 0)))
        refuse(unpacker, checker->msg);
}
#endif

static ssize_t read_block(struct archive *archive, void *context, const void **block)
{
    struct unpacker *unpacker = context;
    size_t size = fread(unpacker->block, 1, BLOCK_BYTES, unpacker->file);

    (void)archive;
    *block = unpacker->block;
    unpacker->has_input_ended = size == 0;
    if (ferror(unpacker->file) && !unpacker->error)
        unpacker->error = complain(-EIO, "cannot read %s: %s", unpacker->name, strerror(errno));
#if CREMA_HAS_GZIP
    check_gzip(unpacker, size);
#endif
    return unpacker->error ? ARCHIVE_FATAL : (ssize_t)size;
}

int unpacker_open(FILE *file, const char *name, struct unpacker **unpacker)
{
    struct unpacker *made = calloc(1, sizeof(*made));
    struct archive_entry *entry;

    *unpacker = made;
    if (!made || !(made->archive = archive_read_new()))
        return complain(-ENOMEM, "out of memory");
    made->file = file;
    made->name = name;
    /* For a packing whose library it was built without, libarchive would run a program. */
#if CREMA_HAS_GZIP
    if (inflateInit2(&made->checker, MAX_WBITS + EXPECT_GZIP_HEADER) != Z_OK)
        return complain(-ENOMEM, "out of memory");
    if (archive_zlib_version())
        archive_read_support_filter_gzip(made->archive);
#endif
    if (CREMA_HAS_XZ && archive_liblzma_version())
        archive_read_support_filter_xz(made->archive);
    if (CREMA_HAS_ZSTD && archive_libzstd_version())
        archive_read_support_filter_zstd(made->archive);
    archive_read_support_format_empty(made->archive);
    archive_read_support_format_raw(made->archive);

    int status = archive_read_open(made->archive, made, NULL, read_block, NULL);
    if (status == ARCHIVE_OK)
        status = archive_read_next_header(made->archive, &entry);
    made->is_empty = status == ARCHIVE_EOF;
    if (status < 0)
        refuse(made, archive_error_string(made->archive));
    /* The file counts as a filter. An inner gzip stream would go unchecked. */
    if (!made->error && archive_filter_count(made->archive) > 2)
        return complain(-EBADMSG, "%s is packed twice; unpack it once", name);
    return made->error;
}

ssize_t unpacker_read(struct unpacker *unpacker, void *bytes, size_t size)
{
    ssize_t count = unpacker->is_empty ? 0 : archive_read_data(unpacker->archive, bytes, size);

    if (count < 0)
        refuse(unpacker, archive_error_string(unpacker->archive));
    return unpacker->error ? unpacker->error : count;
}

void unpacker_close(struct unpacker *unpacker)
{
    if (!unpacker)
        return;
#if CREMA_HAS_GZIP
    inflateEnd(&unpacker->checker);
#endif
    archive_read_free(unpacker->archive);
    free(unpacker);
}
