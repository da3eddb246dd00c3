#include "daemon/service.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#if CREMA_HAS_SYSTEMD
#include <systemd/sd-daemon.h>
#else
#define sd_watchdog_enabled(unset, timeout_us) (*(timeout_us) = 0)
#define sd_notify(unset, state) 0
#endif

#include "base/clock.h"
#include "base/log.h"
#include "base/text.h"
#include "restart/protocol.h"

enum {
    FEEDS_PER_TIMEOUT = 4,
    SHOWN_PATH_BYTES = 256
};

bool service_can_report(void)
{
    if (CREMA_HAS_SYSTEMD || !getenv("NOTIFY_SOCKET"))
        return true;
    log_error("reporting to NOTIFY_SOCKET needs the feature systemd, which this build lacks; "
              "use Type=forking, without -f");
    return false;
}

uint64_t service_watchdog_ns(void)
{
    uint64_t timeout_us;
    if (sd_watchdog_enabled(false, &timeout_us) <= 0)
        return 0;
    if (getenv("WATCHDOG_PID"))
        unsetenv("WATCHDOG_PID");
    return min_u64(timeout_us, FOREVER_NS / MICROSECOND_NS) * MICROSECOND_NS;
}

void service_notify(const char *state)
{
    int result = sd_notify(false, state);
    if (result < 0 && strncmp(state, "READY=1\n", strlen("READY=1\n")) == 0)
        log_line("cannot tell the service manager that the mount is ready: %s", strerror(-result));
}

static void tell(const struct service *service, const char *state)
{
    if (service->is_managed && service->supervisor_fd >= 0)
        protocol_send_text(service->supervisor_fd, MESSAGE_NOTIFY, state);
    else if (service->is_managed)
        service_notify(state);
}

void service_init(struct service *service, const struct session *session, int supervisor_fd)
{
    *service = (struct service){true, supervisor_fd, service_watchdog_ns() / FEEDS_PER_TIMEOUT,
                                .probe = NULL};
    int error = service->feeding_interval_ns
                    ? probe_create(session->mount_point, session->mount_device, &service->probe)
                    : 0;
    if (error)
        log_line("cannot start the watchdog's probe: %s", strerror(-error));
}

void service_start(const struct service *service, const char *backing, const char *mount_point)
{
    char shown[2][SHOWN_PATH_BYTES];
    char state[3 * SHOWN_PATH_BYTES];

    snprintf(state, sizeof(state), "READY=1\nSTATUS=Caching %s at %s",
             text_escape(backing, shown[0], SHOWN_PATH_BYTES),
             text_escape(mount_point, shown[1], SHOWN_PATH_BYTES));
    tell(service, state);
}

static bool is_answering(struct probe *probe, struct loop *loop, bool is_overdue)
{
    enum probe_state state = probe ? probe_poll(probe) : PROBE_UNREACHABLE;
    /* Open files are still served where no path leads to the mount. Then the loop must turn. */
    if (state == PROBE_UNREACHABLE || (state == PROBE_SEEKING && is_overdue))
        return loop_has_turned(loop);
    return state == PROBE_ANSWERED;
}

void service_tick(struct service *service, struct loop *loop)
{
    uint64_t now_ns = clock_now_ns();
    uint64_t interval_ns = service->feeding_interval_ns;
    if (!interval_ns)
        return;
    uint64_t due_ns = service->fed_ns + interval_ns;
    if (now_ns >= due_ns &&
        (!loop || is_answering(service->probe, loop, now_ns >= due_ns + interval_ns))) {
        tell(service, "WATCHDOG=1");
        service->fed_ns = now_ns;
    }
    /* A tick early, so that the answer is there when the feed is due. */
    if (loop && service->probe && now_ns + HOUSEKEEPING_TICK_NS >= service->fed_ns + interval_ns)
        probe_send(service->probe);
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

void service_begin_stop(struct service *service)
{
    probe_destroy(service->probe);
    service->probe = NULL;
    tell(service, "STOPPING=1");
}
