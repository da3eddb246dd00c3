/* One line a message, on stderr or, once the daemon has left its terminal, in the system log. */
#ifndef CREMAFS_BASE_LOG_H
#define CREMAFS_BASE_LOG_H

/* Control characters are escaped, so a file name cannot forge a line or steer a terminal. */
void log_line(const char *format, ...) __attribute__((format(printf, 1, 2)));
void log_to_syslog(void);

#endif
