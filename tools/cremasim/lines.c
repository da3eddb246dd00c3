/*
 * Lines end in LF, CRLF or CR. The text is UTF-8, or UTF-16 if a byte-order mark says so, as it
 * does when PowerShell redirects output.
 */
#include "lines.h"

#include <errno.h>
#include <stdarg.h>
#include <string.h>

#include "console.h"

#define BYTE_ORDER_MARK "\xef\xbb\xbf"
#define NO_BREAK_SPACE "\xc2\xa0"

enum {
    END_OF_TEXT = 0x10000
}; /* above every byte and UTF-16 unit */

int lines_complain(const struct lines *lines, const char *format, ...)
{
    char fault[512];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(fault, sizeof(fault), format, arguments);
    va_end(arguments);
    return complain(-EINVAL, "%s: line %llu: %s", lines->name, (unsigned long long)lines->number,
                    fault);
}

static enum encoding encoding_of(const unsigned char *start, size_t size)
{
    if (size >= 2 && start[0] == 0xff && start[1] == 0xfe)
        return ENCODING_UTF16_LE;
    if (size >= 2 && start[0] == 0xfe && start[1] == 0xff)
        return ENCODING_UTF16_BE;
    return ENCODING_UTF8;
}

/* Returns the next byte or UTF-16 unit, END_OF_TEXT, or a negative errno. */
static int next_unit(struct lines *lines)
{
    if (lines->position == lines->size) {
        ssize_t size = unpacker_read(lines->unpacker, lines->buffer, sizeof(lines->buffer));
        if (size <= 0)
            return size < 0 ? (int)size : END_OF_TEXT;
        lines->position = 0;
        lines->size = size;
        if (lines->encoding == ENCODING_UNKNOWN)
            lines->encoding = encoding_of(lines->buffer, size);
    }

    int first = lines->buffer[lines->position++];
    if (lines->encoding == ENCODING_UTF8)
        return first;
    /* Only the last buffer can have an odd size. */
    if (lines->position == lines->size)
        return lines_complain(lines, "the UTF-16 text ends within a character");
    int second = lines->buffer[lines->position++];
    return lines->encoding == ENCODING_UTF16_LE ? second << 8 | first : first << 8 | second;
}

/* Halves of a surrogate pair are encoded one by one: names need only stay distinct. */
static size_t encode(const struct lines *lines, int unit, unsigned char bytes[3])
{
    if (unit < 0x80 || lines->encoding == ENCODING_UTF8) {
        bytes[0] = unit;
        return 1;
    }

    size_t size = unit < 0x800 ? 2 : 3;
    for (size_t i = size - 1; i > 0; i--, unit >>= 6)
        bytes[i] = 0x80 | (unit & 0x3f);
    bytes[0] = (size == 2 ? 0xc0 : 0xe0) | unit;
    return size;
}

/* Marks turn up in mid-file too, where files were joined. */
static void blank_out(char *text, const char *invisible)
{
    while ((text = strstr(text, invisible)))
        memset(text, ' ', strlen(invisible));
}

int lines_next(struct lines *lines)
{
    size_t length = 0;
    bool ascii = true;

    lines->number++;
    int unit = next_unit(lines);
    if (unit == '\n' && lines->after_carriage_return)
        unit = next_unit(lines);
    for (; unit != '\n' && unit != '\r' && unit != END_OF_TEXT; unit = next_unit(lines)) {
        unsigned char bytes[3];

        if (unit < 0)
            return unit;
        if (unit == 0)
            return lines_complain(lines, "a zero byte: a trace is text, plain or packed with "
                                         "gzip, xz or zstd");
        size_t size = encode(lines, unit, bytes);
        if (length + size > MAX_LINE_BYTES)
            return lines_complain(lines, "longer than %d bytes", MAX_LINE_BYTES);
        for (size_t i = 0; i < size; i++)
            lines->text[length++] = (char)bytes[i];
        ascii &= unit < 0x80;
    }
    lines->text[length] = '\0';
    lines->after_carriage_return = unit == '\r';
    lines->unfinished = unit == END_OF_TEXT;
    if (!ascii) {
        blank_out(lines->text, BYTE_ORDER_MARK);
        blank_out(lines->text, NO_BREAK_SPACE);
    }
    return length > 0 || !lines->unfinished;
}
