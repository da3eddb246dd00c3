#include "base/log.h"

#include <stdarg.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/text.h"

enum {
    MESSAGE_BYTES = 2048
};

static _Atomic enum {
    TO_STDERR,
    TO_JOURNAL,
    TO_SYSLOG
} destination;
static _Thread_local char last_error[MESSAGE_BYTES];

void log_at(int priority, const char *format, ...)
{
    char message[MESSAGE_BYTES] = "";
    char line[MESSAGE_BYTES * TEXT_ESCAPE_BYTES];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(message, sizeof(message), format, arguments);
    va_end(arguments);
    if (priority == LOG_ERR)
        stpcpy(last_error, message);
    text_escape(message, line, sizeof(line));
    if (destination == TO_SYSLOG)
        syslog(priority, "%s", line);
    else if (destination == TO_JOURNAL)
        fprintf(stderr, "<%d>%s\n", priority, line);
    else
        fprintf(stderr, "cremafs: %s\n", line);
}

const char *log_last_error(void)
{
    return last_error;
}

/* The variable alone proves nothing: it is inherited across redirections. */
void log_detect_journal(void)
{
    const char *journal = getenv("JOURNAL_STREAM");
    struct stat stream;
    char identity[64];

    if (!journal || fstat(STDERR_FILENO, &stream) < 0)
        return;
    snprintf(identity, sizeof(identity), "%ju:%ju", (uintmax_t)stream.st_dev,
             (uintmax_t)stream.st_ino);
    if (strcmp(journal, identity) == 0)
        destination = TO_JOURNAL;
}

void log_to_syslog(void)
{
    openlog("cremafs", LOG_PID, LOG_DAEMON);
    destination = TO_SYSLOG;
}
