/*
 * One line a message, on stderr or, once the daemon has left its terminal, in the system log.
 * Control characters are escaped, so a file name cannot forge a line or control a terminal.
 */
#ifndef CREMAFS_BASE_LOG_H
#define CREMAFS_BASE_LOG_H

#include <syslog.h>

/* `priority` is one of syslog's. */
void log_at(int priority, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* What was asked for did not happen; something is amiss; all is well. */
#define log_error(...) log_at(LOG_ERR, __VA_ARGS__)
#define log_line(...) log_at(LOG_WARNING, __VA_ARGS__)
#define log_info(...) log_at(LOG_INFO, __VA_ARGS__)

/* What this thread last passed to log_error, unescaped; or an empty text. */
const char *log_last_error(void);

/* If systemd has connected stderr to the journal, lines carry their priority from now on. */
void log_detect_journal(void);
void log_to_syslog(void);

#endif
