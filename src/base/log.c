#include "base/log.h"

#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <syslog.h>

enum {
    MESSAGE_BYTES = 2048,
    ESCAPE_BYTES = 4
};

static atomic_bool use_syslog;

/* The length of the printable UTF-8 character at `text`, or 0. */
static int printable_length(const unsigned char *text)
{
    /* Below these, a character of that length is a control or has a shorter form. */
    static const uint32_t least[] = {[2] = 0xa0, [3] = 0x800, [4] = 0x10000};

    if (text[0] < 0x80)
        return text[0] >= ' ' && text[0] != 0x7f && text[0] != '\\';
    if (text[0] < 0xc2 || text[0] > 0xf4)
        return 0;
    int length = 2 + (text[0] >= 0xe0) + (text[0] >= 0xf0);
    uint32_t code = text[0] & (0x7f >> length);
    for (int i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | (text[i] & 0x3f);
    }
    bool is_surrogate = code >= 0xd800 && code <= 0xdfff;
    return code >= least[length] && code <= 0x10ffff && !is_surrogate ? length : 0;
}

static void escape(const unsigned char *text, char *out)
{
    while (*text) {
        int length = printable_length(text);
        if (length == 0)
            out += snprintf(out, ESCAPE_BYTES + 1, "\\x%02x", *text++);
        while (length-- > 0)
            *out++ = (char)*text++;
    }
    *out = '\0';
}

void log_line(const char *format, ...)
{
    char message[MESSAGE_BYTES] = "";
    char line[MESSAGE_BYTES * ESCAPE_BYTES];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(message, sizeof(message), format, arguments);
    va_end(arguments);
    escape((const unsigned char *)message, line);
    if (use_syslog)
        syslog(LOG_NOTICE, "%s", line);
    else
        fprintf(stderr, "cremafs: %s\n", line);
}

void log_to_syslog(void)
{
    openlog("cremafs", LOG_PID, LOG_DAEMON);
    use_syslog = true;
}
