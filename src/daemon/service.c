#include "daemon/service.h"

#include <inttypes.h>
#include <string.h>
#include <systemd/sd-daemon.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/text.h"

enum {
    FEEDS_PER_TIMEOUT = 4,
    SHOWN_PATH_BYTES = 256
};

void service_start(struct service *service, const char *backing, const char *mount_point)
{
    char shown[2][SHOWN_PATH_BYTES];
    uint64_t timeout_us;

    service->is_managed = true;
    if (sd_watchdog_enabled(false, &timeout_us) > 0)
        service->feeding_interval_ns =
            min_u64(timeout_us, FOREVER_NS / MICROSECOND_NS) * MICROSECOND_NS / FEEDS_PER_TIMEOUT;
    int result = sd_notifyf(false, "READY=1\nSTATUS=Caching %s at %s",
                            text_escape(backing, shown[0], SHOWN_PATH_BYTES),
                            text_escape(mount_point, shown[1], SHOWN_PATH_BYTES));
    if (result < 0)
        log_line("cannot tell the service manager that the mount is ready: %s", strerror(-result));
}

static void tell(const struct service *service, const char *state)
{
    if (service->is_managed)
        sd_notify(false, state);
}

void service_tick(struct service *service, struct loop *loop)
{
    uint64_t now_ns = clock_now_ns();
    if (!service->feeding_interval_ns || now_ns < service->fed_ns + service->feeding_interval_ns ||
        !loop_has_turned(loop))
        return;
    tell(service, "WATCHDOG=1");
    service->fed_ns = now_ns;
}

void service_begin_reload(const struct service *service)
{
    struct timespec now;
    char state[64];

    /* Type=notify-reload wants the time. */
    clock_gettime(CLOCK_MONOTONIC, &now);
    snprintf(state, sizeof(state), "RELOADING=1\nMONOTONIC_USEC=%" PRIu64,
             timespec_to_ns(now) / MICROSECOND_NS);
    tell(service, state);
}

void service_end_reload(const struct service *service)
{
    tell(service, "READY=1");
}

void service_begin_stop(const struct service *service)
{
    tell(service, "STOPPING=1");
}
