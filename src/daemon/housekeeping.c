#include "daemon/housekeeping.h"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "daemon/pressure.h"
#include "daemon/process.h"
#include "daemon/reload.h"
#include "daemon/service.h"

struct house {
    struct fs *fs;
    const struct options *options;
    struct service service;
    struct reload reload;
    struct pressure pressure;
};

static void begin_reload(struct house *house)
{
    service_begin_reload(&house->service);
    if (house->options->rules_path) {
        reload_request(&house->reload);
    } else {
        log_info("there is nothing to reload without rules=");
        service_end_reload(&house->service);
    }
}

static void follow_reload(struct house *house)
{
    struct rules *rules;
    bool has_ended = reload_tick(&house->reload, &rules);
    if (rules) {
        fs_set_rules(house->fs, rules);
        log_info("reloaded %s; rules in force: %zu", house->reload.path, rules_count(rules));
        rules_put(rules);
    }
    if (has_ended)
        service_end_reload(&house->service);
}

static void watch_memory(struct house *house)
{
    uint64_t now_ns = clock_now_ns();
    struct memory_state memory;

    if (!house->options->auto_shrink || now_ns < house->pressure.judged_ns + PRESSURE_INTERVAL_NS)
        return;
    if (house->options->pressure_cgroup)
        memory_survey_cgroup(house->options->pressure_cgroup, &memory);
    else
        memory = memory_survey("/proc", "/sys/fs/cgroup");
    if (pressure_judge(&house->pressure, memory, fs_used_bytes(house->fs), now_ns))
        fs_limit_size(house->fs, house->pressure.ceiling_bytes);
}

void keep_house(struct fs *fs, const struct options *options, struct loop *loop, int signal_fd)
{
    enum {
        SIGNAL,
        ENDED,
        MOUNTS
    };
    struct pollfd events[] = {
        [SIGNAL] = {.fd = signal_fd, .events = POLLIN},
        [ENDED] = {.fd = loop_ended_fd(loop), .events = POLLIN},
        [MOUNTS] = {.fd = open(MOUNT_TABLE, O_RDONLY | O_CLOEXEC), .events = POLLPRI},
    };
    struct house house = {.fs = fs, .options = options};

    reload_init(&house.reload, options->rules_path);
    pressure_init(&house.pressure, options->min_size_bytes);
    /* In the background, a notify socket is that of whoever ran us, and not meant for us. */
    if (options->foreground)
        service_start(&house.service, options->backing, options->mount_point);
    for (bool is_first = true; !events[ENDED].revents; is_first = false) {
        int signal = events[SIGNAL].revents ? process_take_signal(signal_fd) : 0;
        if (signal == SIGHUP)
            begin_reload(&house);
        else if (signal)
            break;
        fs_tick(fs, is_first || events[MOUNTS].revents);
        follow_reload(&house);
        watch_memory(&house);
        service_tick(&house.service, loop);
        poll(events, COUNT_OF(events), FS_TICK_NS / MILLISECOND_NS);
    }
    service_begin_stop(&house.service);
    reload_free(&house.reload);
    if (events[MOUNTS].fd >= 0)
        close(events[MOUNTS].fd);
}
