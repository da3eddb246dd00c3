/*
 * Every format is lines of fields, and each line asks for a run of pages of one file. A signature
 * line names the format; without one, the number of fields in the first line of data does.
 */
#include "formats.h"

#include <ctype.h>
#include <errno.h>
#include <float.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/lines.h"
#include "base/text.h"
#include "console.h"
#include "unpack.h"

enum {
    DEFAULT_PAGE_BYTES = 4096,
    MAX_RUN_PAGES = 1 << 24,
    MAX_FIELDS = MAX_LINE_BYTES / 2 + 1,
};

const char *const format_names[FORMAT_COUNT] = {"auto", "keys", "arc", "fio", "cremafs"};

struct parser {
    const char *name;
    struct lines lines;
    char text[MAX_LINE_BYTES + 1];
    struct trace *trace;
    enum format format;
    uint64_t recorded_page_bytes;
    bool timestamps; /* fio's version 3 starts each line with one */
    bool past_header;
    char *fields[MAX_FIELDS];
    int field_count;
};

/* Prints a fault under the present line's number, and returns -EINVAL. */
static int __attribute__((format(printf, 2, 3)))
refuse(const struct parser *parser, const char *format, ...)
{
    char fault[512];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(fault, sizeof(fault), format, arguments);
    va_end(arguments);
    /* A packing that the build lacks is taken for text, and fails before the first request. */
    bool is_text = parser->trace->request_count > 0;
    return complain(-EINVAL, "%s: line %llu: %s%s%s%s", parser->name,
                    (unsigned long long)parser->lines.number, fault,
                    is_text || CREMA_HAS_GZIP ? "" : "; a .gz needs the feature gzip",
                    is_text || CREMA_HAS_XZ ? "" : "; a .xz needs the feature xz",
                    is_text || CREMA_HAS_ZSTD ? "" : "; a .zst needs the feature zstd");
}

/* Spreadsheets add quotes and empty columns around a field. */
static char *unquote(char *field)
{
    size_t length = strlen(field);

    while (length > 0 && (field[length - 1] == ',' || field[length - 1] == ';'))
        field[--length] = '\0';
    if (length < 2 || field[0] != '"' || field[length - 1] != '"')
        return field;
    field[length - 1] = '\0';
    return field + 1;
}

static void split(struct parser *parser)
{
    parser->field_count = 0;
    for (char *at = parser->text; *at;) {
        char *field = at;
        size_t blank_bytes = 0;
        while (*at && (isgraph((unsigned char)*at) || !(blank_bytes = text_blank_length(at))))
            at++;
        *at = '\0';
        at += blank_bytes;
        field = unquote(field);
        if (*field)
            parser->fields[parser->field_count++] = field;
    }
}

static void drop_comment(struct parser *parser)
{
    /* Further right in an iolog, a # is part of a file's name. */
    for (int i = 0; i < parser->field_count && (i == 0 || parser->format != FORMAT_FIO); i++)
        if (parser->fields[i][0] == '#')
            parser->field_count = i;
}

static bool field_is(const struct parser *parser, int index, const char *word)
{
    return index >= 0 && index < parser->field_count && strcmp(parser->fields[index], word) == 0;
}

static int parse_number(const struct parser *parser, const char *text, uint64_t *number)
{
    bool hexadecimal = text[0] == '0' && tolower((unsigned char)text[1]) == 'x';
    char *end;

    errno = 0;
    *number = strtoull(text, &end, hexadecimal ? 16 : 10);
    /* Data frames write whole numbers as 18.0. */
    if (!isdigit((unsigned char)text[0]) || (*end && strcmp(end, ".0") != 0))
        return refuse(parser, "\"%.40s\" is not a whole number%s", text,
                      strpbrk(text, ",;") ? "; of a CSV file, pass only the key's column" : "");
    if (*end && *number >= (uint64_t)1 << DBL_MANT_DIG)
        return refuse(parser, "%.40s may have been rounded as a float", text);
    return errno ? refuse(parser, "%.40s does not fit in 64 bits", text) : 0;
}

static int parse_numbers(const struct parser *parser, int first, int count, uint64_t *numbers)
{
    int error = 0;

    for (int i = 0; i < count && !error; i++)
        error = parse_number(parser, parser->fields[first + i], &numbers[i]);
    return error;
}

static int expect_fields(const struct parser *parser, int count, const char *layout)
{
    if (parser->field_count == count)
        return 0;
    return refuse(parser, "expected %s, but found %d field%s", layout, parser->field_count,
                  parser->field_count == 1 ? "" : "s");
}

static int add_pages(struct parser *parser, uint64_t file, uint64_t first, uint64_t count)
{
    if (count > MAX_RUN_PAGES)
        return refuse(parser, "more than %d pages in one request", MAX_RUN_PAGES);
    if (count > 0 && first > UINT64_MAX - (count - 1))
        return refuse(parser, "the last page does not fit in 64 bits");

    int error = trace_append(parser->trace, file, first, count);
    if (error == -EFBIG)
        return refuse(parser, "more than %u requests", MAX_REQUESTS);
    return error ? refuse(parser, "out of memory") : 0;
}

static uint64_t page_bytes_of(const struct parser *parser)
{
    return parser->trace->page_bytes ? parser->trace->page_bytes : parser->recorded_page_bytes;
}

/* Adds the pages that `count` units, of `unit_bytes` each, overlap. */
static int add_range(struct parser *parser, uint64_t file, uint64_t first, uint64_t count,
                     uint64_t unit_bytes)
{
    uint64_t page_bytes = parser->trace->page_bytes = page_bytes_of(parser);
    uint64_t end;

    if (count == 0 || unit_bytes == page_bytes)
        return add_pages(parser, file, first, count);
    if (__builtin_add_overflow(first, count, &end) || __builtin_mul_overflow(end, unit_bytes, &end))
        return refuse(parser, "the last byte does not fit in 64 bits");

    uint64_t first_page = first * unit_bytes / page_bytes;
    return add_pages(parser, file, first_page, (end - 1) / page_bytes - first_page + 1);
}

static int parse_key(struct parser *parser)
{
    const char *text = parser->fields[0];
    bool negative = text[0] == '-'; /* Java writes its 64-bit hashes signed */
    bool has_sign = (negative || text[0] == '+') && isdigit((unsigned char)text[1]);
    uint64_t key;
    int error = expect_fields(parser, 1, "one key");

    if (!error)
        error = parse_number(parser, text + has_sign, &key);
    return error ? error : add_pages(parser, negative && key > 0, key, 1);
}

static int parse_arc(struct parser *parser)
{
    uint64_t numbers[4];
    int error = expect_fields(parser, 4, "FIRST_BLOCK BLOCK_COUNT IGNORED REQUEST_NUMBER");

    if (!error)
        error = parse_numbers(parser, 0, 4, numbers);
    return error ? error : add_pages(parser, 0, numbers[0], numbers[1]);
}

static int parse_recording(struct parser *parser)
{
    uint64_t numbers[3];

    /* A daemon that was killed leaves its last line cut short. */
    if (parser->lines.is_unfinished && parser->field_count < 3)
        return 0;

    int error = expect_fields(parser, 3, "FILE FIRST_PAGE PAGE_COUNT");
    if (!error)
        error = parse_numbers(parser, 0, 3, numbers);
    if (error)
        return error;
    return add_range(parser, numbers[0], numbers[1], numbers[2], parser->recorded_page_bytes);
}

static bool field_is_one_of(const struct parser *parser, int index, const char *const *words)
{
    while (*words && !field_is(parser, index, *words))
        words++;
    return *words != NULL;
}

/* Read from the right, as the file's name may hold spaces. */
static int parse_fio(struct parser *parser)
{
    static const char *const file_actions[] = {"add", "open", "close", "unlink", NULL};
    static const char *const range_actions[] = {"read",     "write",           "trim", "sync",
                                                "datasync", "sync_file_range", "wait", NULL};
    int name = parser->timestamps;
    int last = parser->field_count - 1;
    int action = last - 2;
    uint64_t file = 0;
    uint64_t range[2];

    if (last > name && field_is_one_of(parser, last, file_actions))
        return 0;
    if (action <= name || !field_is_one_of(parser, action, range_actions))
        return refuse(parser,
                      "expected %sFILE, one of fio's actions, and for I/O "
                      "OFFSET LENGTH",
                      parser->timestamps ? "TIME, " : "");

    int error = parse_numbers(parser, action + 1, 2, range);
    if (error || !field_is(parser, action, "read"))
        return error;
    for (; name < action; name++)
        file = XXH64(parser->fields[name], strlen(parser->fields[name]), file);
    return add_range(parser, file, range[0], range[1], 1);
}

static int adopt_format(struct parser *parser, enum format format)
{
    if (parser->format != FORMAT_AUTO && parser->format != format)
        return refuse(parser, "a trace of format %s starts here, but %s is being read",
                      format_names[format], format_names[parser->format]);
    parser->format = format;
    return 0;
}

static int parse_fio_signature(struct parser *parser)
{
    parser->timestamps = field_is(parser, 2, "3");
    if (!parser->timestamps && !field_is(parser, 2, "2"))
        return refuse(parser, "only versions 2 and 3 of fio's iolog are known");
    return adopt_format(parser, FORMAT_FIO);
}

static int parse_recording_signature(struct parser *parser)
{
    static const char setting[] = "page_size=";

    if (!field_is(parser, 3, "1"))
        return refuse(parser, "only version 1 of cremafs's recording is known");
    for (int i = 4; i < parser->field_count; i++) {
        if (strncmp(parser->fields[i], setting, strlen(setting)) != 0)
            continue;
        int error =
            parse_number(parser, parser->fields[i] + strlen(setting), &parser->recorded_page_bytes);
        if (error)
            return error;
        if (parser->recorded_page_bytes == 0)
            return refuse(parser, "page_size is 0");
    }
    return adopt_format(parser, FORMAT_CREMAFS);
}

static bool is_header(const struct parser *parser)
{
    const char *first = parser->fields[0];

    return !parser->past_header && parser->format != FORMAT_FIO &&
           !isdigit((unsigned char)first[strspn(first, "+-.\"")]);
}

static int parse_data(struct parser *parser)
{
    if (parser->format == FORMAT_AUTO && parser->field_count == 1)
        parser->format = FORMAT_KEYS;
    if (parser->format == FORMAT_AUTO && parser->field_count == 4)
        parser->format = FORMAT_ARC;

    switch (parser->format) {
    case FORMAT_KEYS:
        return parse_key(parser);
    case FORMAT_ARC:
        return parse_arc(parser);
    case FORMAT_FIO:
        return parse_fio(parser);
    case FORMAT_CREMAFS:
        return parse_recording(parser);
    default:
        return refuse(parser,
                      "%d fields, where plain keys have 1 and the ARC format 4; if the "
                      "trace has lost its first line, give --format",
                      parser->field_count);
    }
}

static int parse_line(struct parser *parser)
{
    split(parser);
    if (field_is(parser, 0, "fio") && field_is(parser, 1, "version"))
        return parse_fio_signature(parser);
    if (field_is(parser, 0, "#") && field_is(parser, 1, "cremafs") &&
        field_is(parser, 2, "trace") && parser->field_count > 3 &&
        isdigit((unsigned char)parser->fields[3][0]))
        return parse_recording_signature(parser);
    drop_comment(parser);
    if (parser->field_count == 0)
        return 0;

    bool header = is_header(parser);
    parser->past_header = true;
    return header ? 0 : parse_data(parser);
}

static ssize_t read_unpacked(void *unpacker, void *bytes, size_t size)
{
    return unpacker_read(unpacker, bytes, size);
}

static int parse_file(struct parser *parser, FILE *file)
{
    struct lines *lines = &parser->lines;
    struct unpacker *unpacker;
    int status = unpacker_open(file, parser->name, &unpacker);

    *lines = (struct lines){.read = read_unpacked,
                            .source = unpacker,
                            .text = parser->text,
                            .text_bytes = sizeof(parser->text)};
    while (status == 0 && (status = lines_next(lines)) > 0)
        status = parse_line(parser);
    lines_close(lines);
    unpacker_close(unpacker);
    if (lines->fault[0])
        return refuse(parser, "%s",
                      status != -EINVAL
                          ? lines->fault
                          : "a zero byte: a trace is text, plain or packed with gzip, xz or zstd");
    if (status == 0 && parser->trace->request_count == 0)
        return complain(-ENODATA, "%s holds no reads", parser->name);
    return status;
}

int read_trace(const char *path, enum format format, uint64_t page_bytes, struct trace *trace)
{
    bool from_stdin = strcmp(path, "-") == 0;
    struct parser *parser = calloc(1, sizeof(*parser));

    if (!parser)
        return complain(-ENOMEM, "out of memory");
    parser->name = from_stdin ? "standard input" : path;
    parser->trace = trace;
    parser->format = format;
    parser->recorded_page_bytes = DEFAULT_PAGE_BYTES;
    trace->page_bytes = page_bytes;

    FILE *file = from_stdin ? stdin : fopen(path, "re");
    int error = file ? parse_file(parser, file)
                     : complain(-ENOENT, "cannot open %s: %s", path, strerror(errno));
    if (file && !from_stdin)
        fclose(file);
    trace->page_bytes = page_bytes_of(parser);
    trace_seal(trace);
    free(parser);
    return error;
}
