#include "rules/decode.h"

#include <iconv.h>
#include <stdlib.h>
#include <string.h>

#include "base/units.h"
#include "rules/fault.h"

#define UTF8_MARK "\xef\xbb\xbf"

static bool starts_with(const char *bytes, size_t size, const char *mark, size_t mark_size)
{
    return size >= mark_size && memcmp(bytes, mark, mark_size) == 0;
}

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
        if (starts_with(bytes, size, marks[i].mark, marks[i].size))
            return marks[i].encoding;
    return NULL;
}

/* `out` has room for twice the size. Returns the size of the result, or -1. */
static ssize_t convert(const char *encoding, const char *bytes, size_t size, char *out)
{
    iconv_t converter = iconv_open("UTF-8", encoding);
    if ((intptr_t)converter == -1)
        return -1;
    char *end = out;
    size_t room = 2 * size;
    size_t result = iconv(converter, (char **)&bytes, &size, &end, &room);
    iconv_close(converter);
    return result == (size_t)-1 ? -1 : end - out;
}

/* Files that were joined have marks in the middle too. */
static int tidy(char *text, size_t size, struct rules_error *error)
{
    char *out = text;
    unsigned line = 1;
    for (const char *at = text, *end = text + size; at < end; at++) {
        if (!*at) {
            error->line = line;
            return rules_fault(error, "a NUL byte, as in UTF-16 or a binary; save it as UTF-8");
        }
        if (starts_with(at, end - at, UTF8_MARK, strlen(UTF8_MARK))) {
            at += strlen(UTF8_MARK) - 1;
        } else if (*at != '\r' && *at != '\n') {
            *out++ = *at;
        } else if (*at == '\n' || !starts_with(at, end - at, "\r\n", 2)) {
            *out++ = '\n';
            line++;
        }
    }
    *out = '\0';
    return 0;
}

int decode_text(const char *bytes, size_t size, char **text, struct rules_error *error)
{
    const char *encoding = marked_encoding(bytes, size);
    char *plain = calloc(1, 2 * size + 1);
    if (!plain)
        return -ENOMEM;
    ssize_t plain_size = (ssize_t)size;
    if (encoding)
        plain_size = convert(encoding, bytes, size, plain);
    else
        memcpy(plain, bytes, size);
    int result = plain_size < 0 ? rules_fault(error, "broken %s; save it as UTF-8", encoding)
                                : tidy(plain, plain_size, error);
    if (result)
        free(plain);
    else
        *text = plain;
    return result;
}
