#include "base/lines.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "base/units.h"

#define UTF8_MARK "\xef\xbb\xbf"
#define fail(lines, error, ...) \
    (snprintf((lines)->fault, sizeof((lines)->fault), __VA_ARGS__), error)

static const char *marked_encoding(const char *bytes, size_t size)
{
    static const struct {
        const char *mark;
        size_t size;
        const char *encoding;
    } marks[] = {
        {"\xff\xfe\0\0", 4, "UTF-32LE"},
        {"\0\0\xfe\xff", 4, "UTF-32BE"},
        {"\xff\xfe", 2, "UTF-16LE"},
        {"\xfe\xff", 2, "UTF-16BE"},
    };
    for (size_t i = 0; i < COUNT_OF(marks); i++)
        if (size >= marks[i].size && memcmp(bytes, marks[i].mark, marks[i].size) == 0)
            return marks[i].encoding;
    return NULL;
}

/* Decodes the next chunk. Returns its size, 0 at the end, or a negative errno. */
static int refill(struct lines *lines)
{
    ssize_t size = lines->read(lines->source, lines->raw + lines->raw_bytes,
                               sizeof(lines->raw) - lines->raw_bytes);
    if (size < 0)
        return (int)size;
    lines->raw_bytes += size;
    const char *encoding = lines->has_started ? NULL : marked_encoding(lines->raw, size);
    lines->has_started = true;
    if (encoding) {
        if ((intptr_t)(lines->converter = iconv_open("UTF-8", encoding)) == -1)
            return fail(lines, -EILSEQ, "this system cannot read %s; save it as UTF-8", encoding);
        lines->encoding = encoding;
    }

    char *in = lines->raw;
    char *out = lines->decoded;
    if (lines->encoding) {
        /* It stops at a character that is broken or cut in two, which stays for the next call. */
        iconv(lines->converter, &in, &lines->raw_bytes, &out, &(size_t){sizeof(lines->decoded)});
        memmove(lines->raw, in, lines->raw_bytes);
    } else {
        out = mempcpy(out, in, lines->raw_bytes);
        lines->raw_bytes = 0;
    }
    lines->position = 0;
    lines->decoded_bytes = out - lines->decoded;
    if (lines->decoded_bytes == 0 && lines->raw_bytes > 0)
        return fail(lines, -EILSEQ, "broken %s; save it as UTF-8", lines->encoding);
    return (int)lines->decoded_bytes;
}

int lines_next(struct lines *lines)
{
    size_t length = 0;
    int status = 1;

    lines->number++;
    while (lines->position < lines->decoded_bytes || (status = refill(lines)) > 0) {
        char byte = lines->decoded[lines->position++];
        bool ends_crlf = byte == '\n' && lines->is_after_cr;
        lines->is_after_cr = byte == '\r';
        if (ends_crlf)
            continue;
        if (byte == '\n' || byte == '\r')
            break;
        if (byte == '\0')
            return fail(lines, -EINVAL, "a NUL byte, as in UTF-16 or a binary; save it as UTF-8");
        if (length + 1 == lines->text_bytes)
            return fail(lines, -E2BIG, "longer than %zu bytes", length);
        lines->text[length++] = byte;
        /* On any line: files that were joined have a mark each. */
        if (length == strlen(UTF8_MARK) && memcmp(lines->text, UTF8_MARK, length) == 0)
            length = 0;
    }
    lines->text[length] = '\0';
    lines->is_unfinished = status == 0;
    return status < 0 ? status : status > 0 || length > 0;
}

void lines_close(struct lines *lines)
{
    if (lines->encoding)
        iconv_close(lines->converter);
}

ssize_t lines_read_file(void *file, void *bytes, size_t size)
{
    size = fread(bytes, 1, size, file);
    return ferror(file) ? -errno : (ssize_t)size;
}
