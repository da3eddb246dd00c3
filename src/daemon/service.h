/*
 * What a service manager is told, by systemd's notify protocol.
 *
 * The watchdog is fed only while a request thread shows that it is serving. So it fires when
 * the mount has stopped answering, and not when the backing has, which a restart would not mend.
 */
#ifndef CREMAFS_DAEMON_SERVICE_H
#define CREMAFS_DAEMON_SERVICE_H

#include "daemon/loop.h"

/* The main thread's own. While it is zeroed, nobody is told anything. */
struct service {
    bool is_managed;
    uint64_t feeding_interval_ns; /* 0 without a watchdog */
    uint64_t fed_ns;
};

/* Says that the mount works. */
void service_start(struct service *service, const char *backing, const char *mount_point);
void service_tick(struct service *service, struct loop *loop);
void service_begin_reload(const struct service *service);
void service_end_reload(const struct service *service);
void service_begin_stop(const struct service *service);

#endif
