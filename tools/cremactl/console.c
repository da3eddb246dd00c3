#include "console.h"

#include <langinfo.h>
#include <limits.h>
#include <locale.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>
#include <wchar.h>

#include "base/text.h"

#define ELLIPSIS "..."

enum {
    MOST_FILE_COMPLAINTS = 20,
    USUAL_COLUMNS = 80,
    GLYPH_BYTES = 4 * TEXT_ESCAPE_BYTES + 1
};

/* One character of a name, or one stray byte, as it is printed. */
struct glyph {
    char text[GLYPH_BYTES];
    int columns, source_bytes;
};

static bool is_utf8, can_show_progress;
static atomic_size_t file_complaints;
static pthread_mutex_t stderr_lock = PTHREAD_MUTEX_INITIALIZER;
static bool shows_progress; /* under stderr_lock */

void console_init(void)
{
    const char *terminal = getenv("TERM");

    setlocale(LC_CTYPE, ""); /* numbers stay in the C locale */
    is_utf8 = strcmp(nl_langinfo(CODESET), "UTF-8") == 0;
    can_show_progress = isatty(STDERR_FILENO) && terminal && strcmp(terminal, "dumb") != 0;
    setvbuf(stderr, NULL, _IOLBF, 0);
}

void console_finish(void)
{
    if (file_complaints > MOST_FILE_COMPLAINTS)
        complain("and %zu more such errors", file_complaints - MOST_FILE_COMPLAINTS);
}

bool console_is_utf8(void)
{
    return is_utf8;
}

static struct glyph next_glyph(const char *text)
{
    char raw[5] = "";
    uint32_t code;
    int length = text_decode(text, &code);
    struct glyph glyph = {.source_bytes = length ? length : 1};

    memcpy(raw, text, glyph.source_bytes);
    text_escape(raw, glyph.text, sizeof(glyph.text));
    glyph.columns = is_utf8 || code < 0x80 ? wcwidth((wchar_t)code) : -1;
    if (glyph.columns >= 0 && strcmp(raw, glyph.text) == 0)
        return glyph;
    glyph.columns = 0;
    for (int i = 0; i < glyph.source_bytes; i++)
        glyph.columns += sprintf(glyph.text + glyph.columns, "\\x%02x", (unsigned char)raw[i]);
    return glyph;
}

void print_escaped(const char *text, FILE *stream)
{
    for (struct glyph glyph; *text; text += glyph.source_bytes) {
        glyph = next_glyph(text);
        fputs(glyph.text, stream);
    }
}

void print_escaped_end(const char *text, int columns, FILE *stream)
{
    struct glyph glyph;
    int width = 0;

    for (const char *at = text; *at; at += glyph.source_bytes) {
        glyph = next_glyph(at);
        width += glyph.columns;
    }
    if (width > columns) {
        fputs(ELLIPSIS, stream);
        for (; *text && width + (int)strlen(ELLIPSIS) > columns; text += glyph.source_bytes) {
            glyph = next_glyph(text);
            width -= glyph.columns;
        }
    }
    print_escaped(text, stream);
}

/* A carriage return cannot erase a line that has wrapped, so it is cut before the edge. */
static int bytes_that_fit(const char *line)
{
    struct winsize size = {0};
    int bytes = 0;

    ioctl(STDERR_FILENO, TIOCGWINSZ, &size);
    for (int left = (size.ws_col ? size.ws_col : USUAL_COLUMNS) - 1; left > 0 && line[bytes];
         left--)
        bytes += next_glyph(line + bytes).source_bytes;
    return bytes;
}

static void replace_progress(const char *line)
{
    if (can_show_progress && (shows_progress || *line)) {
        fprintf(stderr, "\r%.*s\033[K", bytes_that_fit(line), line);
        fflush(stderr);
    }
    shows_progress = *line;
}

void show_progress(const char *line)
{
    pthread_mutex_lock(&stderr_lock);
    replace_progress(line);
    pthread_mutex_unlock(&stderr_lock);
}

bool complain(const char *format, ...)
{
    char message[2 * PATH_MAX];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(message, sizeof(message), format, arguments);
    va_end(arguments);

    pthread_mutex_lock(&stderr_lock);
    replace_progress("");
    fputs("cremactl: ", stderr);
    print_escaped(message, stderr);
    fputc('\n', stderr);
    pthread_mutex_unlock(&stderr_lock);
    return false;
}

bool complain_of_file(const char *path, const char *cause)
{
    return ++file_complaints <= MOST_FILE_COMPLAINTS && complain("%.*s: %s", PATH_MAX, path, cause);
}
