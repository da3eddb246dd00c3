#include "console.h"

#include <locale.h>
#include <stdarg.h>
#include <string.h>
#include <unistd.h>
#include <wchar.h>
#include <wctype.h>

enum {
    MESSAGE_BYTES = 8192
};

void console_init(void)
{
    /* Numbers stay in the C locale, and text is UTF-8 whatever the environment says. */
    setlocale(LC_CTYPE, "C.UTF-8");
}

void clear_progress(void)
{
    if (isatty(STDERR_FILENO))
        fputs("\r\033[K", stderr);
}

void show_progress(const char *format, ...)
{
    va_list arguments;

    if (!isatty(STDERR_FILENO))
        return;
    clear_progress();
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
}

int complain(int error, const char *format, ...)
{
    char message[MESSAGE_BYTES];
    char printable[MESSAGE_BYTES];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(message, sizeof(message), format, arguments);
    va_end(arguments);
    make_printable(printable, sizeof(printable), message);
    clear_progress();
    fprintf(stderr, "cremasim: %s\n", printable);
    return error;
}

void make_printable(char *printable, size_t size, const char *text)
{
    const char *last_start = printable + size - sizeof("\\xNN");

    for (size_t left = strlen(text), length; left > 0 && printable <= last_start; left -= length) {
        wchar_t character;

        length = mbrtowc(&character, text, left, &(mbstate_t){0});
        if (length <= left && iswprint(character)) {
            printable = mempcpy(printable, text, length);
        } else {
            length = 1;
            printable += sprintf(printable, "\\x%02x", (unsigned char)*text);
        }
        text += length;
    }
    *printable = '\0';
}
