#include "path_list.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "base/units.h"
#include "console.h"
#include "rules/decode.h"

#define LARGEST_LIST_BYTES (256 * MIB)

/* The bytes are followed by a NUL. They are to be freed after a failure too. */
static int read_whole(FILE *stream, char **bytes, size_t *size)
{
    for (size_t room = 64 * KIB;; room = min_u64(2 * room, LARGEST_LIST_BYTES + 1)) {
        char *larger = realloc(*bytes, room + 1);
        if (!larger)
            return -ENOMEM;
        *bytes = larger;
        *size += fread(larger + *size, 1, room - *size, stream);
        larger[*size] = '\0';
        if (*size < room)
            return ferror(stream) ? -errno : 0;
        if (*size > LARGEST_LIST_BYTES)
            return -EFBIG;
    }
}

static bool load(const char *list_path, char **bytes, size_t *size)
{
    FILE *stream = strcmp(list_path, "-") == 0 ? stdin : fopen(list_path, "re");
    if (!stream)
        return complain("%s: %s", list_path, strerror(errno));
    int error = read_whole(stream, bytes, size);
    if (stream != stdin)
        fclose(stream);
    if (error == -EFBIG)
        return complain("%s: a list may have %s at most", list_path, "256 MiB");
    return !error || complain("%s: %s", list_path, strerror(-error));
}

/* Replaces the bytes by plain lines, each ended by a NUL. */
static bool split_lines(const char *list_path, char **bytes, size_t *size)
{
    struct rules_error fault = {0};
    char *text;

    int error = decode_text(*bytes, *size, &text, &fault);
    if (error && fault.line)
        return complain("%s: line %u: %s, or give --null", list_path, fault.line, fault.text);
    if (error)
        return complain("%s: %s", list_path, error == -EINVAL ? fault.text : strerror(-error));
    free(*bytes);
    *bytes = text;
    *size = strlen(text);
    while ((text = strchr(text, '\n')))
        *text++ = '\0';
    return true;
}

bool path_list_read(const char *list_path, bool has_nuls,
                    bool (*take)(void *context, const char *path), void *context)
{
    char *bytes = NULL;
    size_t size = 0;
    bool is_well =
        load(list_path, &bytes, &size) && (has_nuls || split_lines(list_path, &bytes, &size));

    for (size_t at = 0, line = 1; is_well && at < size; line++) {
        size_t length = strlen(bytes + at);
        if (length >= PATH_MAX)
            is_well = complain("%s: line %zu: a path may have %d bytes at most", list_path, line,
                               PATH_MAX - 1);
        else if (length > 0)
            is_well = take(context, bytes + at);
        at += length + 1;
    }
    free(bytes);
    return is_well;
}

static char *trim(char *text)
{
    /* The last three: no-break, zero-width and ideographic spaces. */
    static const char *const spaces[] = {" ", "\t", "\u00a0", "\u200b", "\u3000"};

    for (size_t before = 0, length = strlen(text); length != before;) {
        before = length;
        for (size_t i = 0; i < COUNT_OF(spaces); i++) {
            size_t width = strlen(spaces[i]);
            if (strncmp(text, spaces[i], width) == 0) {
                text += width;
                length -= width;
            }
            if (length >= width && strcmp(text + length - width, spaces[i]) == 0)
                text[length -= width] = '\0';
        }
    }
    return text;
}

char *path_list_tidy(char *line)
{
    char *text = trim(line);
    size_t length = strlen(text);

    if (text[0] == '#')
        return text + length;
    if (length < 2 || !strchr("\"'", text[0]) || text[length - 1] != text[0])
        return text;
    text[length - 1] = '\0';
    return text + 1;
}
