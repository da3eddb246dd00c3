#include "live.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/workers.h"
#include "format.h"
#include "screen.h"

#define PATIENCE_NS (2 * SECOND_NS)

enum {
    ANSWER_POLL_MS = 10,
    KEY_POLL_MS = 200
};

/*
 * A sample is taken on a thread of its own, so that keys work while the daemon does not. It is
 * detached, since it may hang, and since ncurses exits from its signal handler at any moment.
 */
struct sampler {
    const struct mount *mount;
    bool is_running;
    atomic_bool has_ended; /* publishes `error` and `sample` */
    uint64_t started_ns;
    int error;
    struct watch_sample sample;
};

static void *sample_on(void *context)
{
    struct sampler *sampler = context;

    sampler->error = sample_take(sampler->mount, &sampler->sample);
    sampler->has_ended = true;
    return NULL;
}

static int start_sample(struct sampler *sampler)
{
    int error = thread_start_detached("cremactl", sample_on, sampler);

    sampler->started_ns = clock_now_ns();
    sampler->is_running = !error;
    return error;
}

static int draw(const struct watch *watch, uint64_t silent_seconds)
{
    struct canvas canvas = screen_canvas();
    char notice[2 * FORMAT_BYTES] = "q quits";

    if (silent_seconds > 0)
        snprintf(notice, sizeof(notice), "%cno answer for %s", STYLE_BAD,
                 TIME(silent_seconds * SECOND_NS));
    canvas.notice = notice;
    char *frame = frame_compose(watch, &canvas);
    if (!frame)
        return -ENOMEM;
    screen_draw(frame);
    free(frame);
    return 0;
}

static int wait_ms(const struct sampler *sampler, uint64_t due_ns)
{
    uint64_t now_ns = clock_now_ns();

    if (sampler->is_running)
        return now_ns - sampler->started_ns < PATIENCE_NS ? ANSWER_POLL_MS : KEY_POLL_MS;
    return (int)min_u64((due_ns - min_u64(due_ns, now_ns)) / MILLISECOND_NS + 1, KEY_POLL_MS);
}

static int show_on_screen(const struct request *request, struct watch *watch,
                          struct sampler *sampler)
{
    int error = draw(watch, 0);

    sampler->started_ns = watch->latest.taken_ns;
    while (!error && (!request->frame_count || watch->interval_count < request->frame_count)) {
        uint64_t due_ns = sampler->started_ns + request->interval_ns;
        enum screen_event event = screen_wait(wait_ms(sampler, due_ns));
        uint64_t waited_ns = clock_now_ns() - sampler->started_ns;

        if (event == SCREEN_QUIT)
            break;
        if (atomic_exchange(&sampler->has_ended, false)) {
            sampler->is_running = false;
            if (sampler->error)
                return sampler->error;
            watch_add(watch, &sampler->sample);
            error = draw(watch, 0);
        } else if (sampler->is_running && waited_ns >= PATIENCE_NS) {
            error = draw(watch, waited_ns / SECOND_NS);
        } else if (event == SCREEN_RESIZED) {
            error = draw(watch, 0);
        } else if (!sampler->is_running && waited_ns >= request->interval_ns) {
            error = start_sample(sampler);
        }
    }
    return error;
}

bool live_show(const struct request *request, struct watch *watch, int *error)
{
    static struct sampler sampler;

    if (!screen_open())
        return false;
    sampler.mount = watch->mount;
    *error = show_on_screen(request, watch, &sampler);
    screen_close();
    if (sampler.is_running) /* it may never end, and uses what main would free */
        _exit(*error ? EXIT_FAILURE : EXIT_SUCCESS);
    return true;
}
