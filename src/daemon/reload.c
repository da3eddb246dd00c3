#include "daemon/reload.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/workers.h"
#include "daemon/rules_file.h"

#define PATIENCE_NS (2 * SECOND_NS)
#define OLD_RULES_STAY "; the old rules stay in force"

enum {
    MAX_READINGS = 8
};

struct reading {
    struct list link;
    atomic_bool has_ended; /* publishes the next two */
    struct rules *rules;
    struct rules_error error;
    char path[];
};

void reload_init(struct reload *reload, const char *path)
{
    *reload = (struct reload){.path = path};
    list_init(&reload->readings);
}

void reload_request(struct reload *reload)
{
    reload->is_wanted = true;
    reload->latest = NULL;
    reload->awaited_until_ns = clock_now_ns() + PATIENCE_NS;
}

static void *read_rules(void *argument)
{
    struct reading *reading = argument;
    rules_read(reading->path, &reading->rules, &reading->error);
    reading->has_ended = true;
    return NULL;
}

static int start_reading(struct reload *reload)
{
    struct reading *reading = calloc(1, sizeof(*reading) + strlen(reload->path) + 1);
    if (!reading)
        return -ENOMEM;
    stpcpy(reading->path, reload->path);
    int error = thread_start_detached("crema-rules", read_rules, reading);
    if (error) {
        free(reading);
        return error;
    }
    list_append(&reload->readings, &reading->link);
    reload->latest = reading;
    return 0;
}

static void discard(struct reading *reading)
{
    list_remove(&reading->link);
    rules_put(reading->rules);
    free(reading);
}

static struct rules *take_result(struct reload *reload, const struct reading *reading)
{
    if (!reading->rules)
        rules_file_complain(reload->path, &reading->error, OLD_RULES_STAY);
    reload->awaited_until_ns = 0;
    return rules_get(reading->rules);
}

/* Returns the number of readings that go on. */
static unsigned collect(struct reload *reload, struct rules **rules)
{
    unsigned running = 0;
    list_for_each (link, &reload->readings) {
        struct reading *reading = container_of(link, struct reading, link);
        if (!reading->has_ended) {
            running++;
            continue;
        }
        if (reading == reload->latest) {
            *rules = take_result(reload, reading);
            reload->latest = NULL;
        }
        discard(reading);
    }
    return running;
}

bool reload_tick(struct reload *reload, struct rules **rules)
{
    bool was_awaited = reload->awaited_until_ns;

    *rules = NULL;
    if (collect(reload, rules) < MAX_READINGS && reload->is_wanted) {
        int error = start_reading(reload);
        reload->is_wanted = false;
        if (error) {
            log_error("cannot reload %s: %s" OLD_RULES_STAY, reload->path, strerror(-error));
            reload->awaited_until_ns = 0;
        }
    }
    if (reload->awaited_until_ns && clock_now_ns() >= reload->awaited_until_ns) {
        log_line("%s is slow to read" OLD_RULES_STAY " until it has been", reload->path);
        reload->awaited_until_ns = 0;
    }
    return was_awaited && !reload->awaited_until_ns;
}

void reload_free(struct reload *reload)
{
    list_for_each (link, &reload->readings) {
        struct reading *reading = container_of(link, struct reading, link);
        if (reading->has_ended)
            discard(reading);
    }
}
