#include "daemon/housekeeping.h"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "check/apply_rules.h"
#include "daemon/pressure.h"
#include "daemon/process.h"
#include "daemon/reload.h"
#include "daemon/succession.h"
#include "daemon/turnover.h"

struct house {
    struct fs *fs;
    const struct options *options;
    struct service *service;
    struct reload reload;
    struct pressure pressure;
    struct turnover turnover;
    uint64_t surveyed_ns;
};

static void begin_reload(struct house *house)
{
    service_begin_reload(house->service);
    if (house->options->rules_path) {
        reload_request(&house->reload);
    } else {
        log_info("there is nothing to reload without rules=");
        service_end_reload(house->service);
    }
}

static void follow_reload(struct house *house)
{
    struct rules *rules;
    bool has_ended = reload_tick(&house->reload, &rules);
    if (rules) {
        apply_new_rules(&house->fs->checker, rules);
        log_info("reloaded %s; rules in force: %zu", house->reload.path, rules_count(rules));
        rules_put(rules);
    }
    if (has_ended)
        service_end_reload(house->service);
}

static struct memory_state survey_memory(const struct options *options)
{
    struct memory_state memory;

    if (!options->pressure_cgroup)
        return memory_survey("/proc", "/sys/fs/cgroup");
    memory_survey_cgroup(options->pressure_cgroup, &memory);
    return memory;
}

void survey_spare_memory(struct daemon *daemon)
{
    struct memory_state memory = survey_memory(&daemon->options);
    store_note_memory(daemon->fs->store,
                      (struct outside_memory){false, memory.available_bytes,
                                              memory.spare_bytes > 0 ? memory.spare_bytes : 0});
}

static void watch_memory(struct house *house)
{
    uint64_t now_ns = clock_now_ns();

    if (now_ns < house->surveyed_ns + PRESSURE_INTERVAL_NS)
        return;
    house->surveyed_ns = now_ns;
    struct memory_state memory = survey_memory(house->options);
    if (house->options->auto_shrink &&
        pressure_judge(&house->pressure, memory, store_usage(house->fs->store).resident_bytes,
                       now_ns))
        control_limit_size(&house->fs->control, house->pressure.ceiling_bytes);
    memory.reclaimed_bytes += store_usage(house->fs->store).filtered_bytes;
    bool has_spare = memory.spare_bytes > 0 && pressure_is_calm(&house->pressure, now_ns);
    store_note_memory(house->fs->store,
                      (struct outside_memory){turnover_is_fast(&house->turnover, memory, now_ns),
                                              memory.available_bytes,
                                              has_spare ? memory.spare_bytes : 0});
}

void keep_house(struct daemon *daemon)
{
    const struct options *options = &daemon->options;
    enum {
        SIGNAL,
        ENDED,
        MOUNTS,
        SUPERVISOR
    };
    struct pollfd events[] = {
        [SIGNAL] = {.fd = daemon->signal_fd, .events = POLLIN},
        [ENDED] = {.fd = loop_ended_fd(daemon->loop), .events = POLLIN},
        [MOUNTS] = {.fd = open(MOUNT_TABLE, O_RDONLY | O_CLOEXEC), .events = POLLPRI},
        [SUPERVISOR] = {.fd = daemon->supervisor_fd},
    };
    struct house house = {.fs = daemon->fs, .options = options, .service = &daemon->service};

    reload_init(&house.reload, options->rules_path);
    pressure_init(&house.pressure, options->min_size_bytes);
    for (bool is_first = true; !events[ENDED].revents; is_first = false) {
        int signal = events[SIGNAL].revents ? process_take_signal(daemon->signal_fd) : 0;
        if (signal == SIGHUP)
            begin_reload(&house);
        else if (signal)
            break;
        if (events[SUPERVISOR].revents)
            succession_lose_supervisor(daemon);
        events[SUPERVISOR].fd = daemon->supervisor_fd;
        succession_review(daemon);
        fs_tick(house.fs, is_first || events[MOUNTS].revents);
        follow_reload(&house);
        watch_memory(&house);
        service_tick(house.service, daemon->loop);
        succession_restart(daemon);
        poll(events, COUNT_OF(events), HOUSEKEEPING_TICK_NS / MILLISECOND_NS);
    }
    service_begin_stop(house.service);
    reload_free(&house.reload);
    if (events[MOUNTS].fd >= 0)
        close(events[MOUNTS].fd);
}
