#include "path_list.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "base/lines.h"
#include "base/text.h"
#include "base/units.h"
#include "console.h"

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
    size_t room = 2 * *size + 2; /* UTF-16 can grow as UTF-8 */
    char *paths = malloc(room);
    struct lines lines = {.read = lines_read_file,
                          .source = fmemopen(*bytes, *size, "r"),
                          .text = paths,
                          .text_bytes = room};
    int status = paths && lines.source ? 1 : -ENOMEM;

    while (status > 0 && (status = lines_next(&lines)) > 0) {
        lines.text += strlen(lines.text) + 1;
        lines.text_bytes = paths + room - lines.text;
    }
    lines_close(&lines);
    if (lines.source)
        fclose(lines.source);
    free(*bytes);
    *bytes = paths;
    *size = lines.text - paths;
    if (lines.fault[0])
        return complain("%s: line %zu: %s%s", list_path, (size_t)lines.number, lines.fault,
                        status == -EINVAL ? ", or give --null" : "");
    return status == 0 || complain("%s: %s", list_path, strerror(-status));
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
    for (size_t length; (length = text_blank_length(text));)
        text += length;
    char *end = text;
    for (char *at = text; *at;) {
        size_t length = text_blank_length(at);
        at += length ? length : 1;
        if (!length)
            end = at;
    }
    *end = '\0';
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
