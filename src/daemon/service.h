/*
 * What a service manager is told, by systemd's notify protocol.
 *
 * Each feed of the watchdog is earned by an answer to the probe. So it fires when the mount has
 * stopped answering, and not when the backing has, which a restart would not mend.
 */
#ifndef CREMAFS_DAEMON_SERVICE_H
#define CREMAFS_DAEMON_SERVICE_H

#include "daemon/loop.h"
#include "daemon/probe.h"

/* The main thread's own. While it is zeroed, nobody is told anything. */
struct service {
    bool is_managed;
    int supervisor_fd;            /* which speaks for us; or -1 */
    uint64_t feeding_interval_ns; /* 0 without a watchdog */
    uint64_t fed_ns;
    struct probe *probe; /* or NULL */
};

/* False, with a log line, if a service manager would wait for a report that cannot come. */
bool service_can_report(void);
/* The watchdog's timeout, or 0. The first call changes the environment: make it before threads. */
uint64_t service_watchdog_ns(void);
void service_notify(const char *state);

/* Call it before any file of the backing is open. */
void service_init(struct service *service, const struct session *session, int supervisor_fd);
/* Says that the mount works. */
void service_start(const struct service *service, const char *backing, const char *mount_point);
/* Without a loop, as during a restart, no feed has to be earned. */
void service_tick(struct service *service, struct loop *loop);
void service_begin_reload(const struct service *service);
void service_end_reload(const struct service *service);
void service_begin_stop(struct service *service);

#endif
