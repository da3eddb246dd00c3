/* top: samples a mount at an interval, and shows frames on the screen or as plain text. */
#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "commands.h"
#include "console.h"
#include "live.h"

enum {
    PLAIN_COLUMNS = 80,
    PLAIN_ROWS = 2 * CONTROL_HOTTEST_FILES
};

static int print_plain(const struct watch *watch)
{
    char *frame = frame_compose(watch, &(struct canvas){PLAIN_COLUMNS, PLAIN_ROWS, false, ""});
    if (!frame)
        return -ENOMEM;
    for (const char *at = frame; *at; at++)
        if ((unsigned char)*at >= STYLE_END)
            putchar(*at);
    free(frame);
    return 0;
}

static int show_as_text(const struct request *request, struct watch *watch)
{
    struct watch_sample sample;
    int error = 0;

    while (!error && watch->interval_count < max_u64(request->frame_count, 1)) {
        if (watch->interval_count > 0)
            putchar('\n');
        if (fflush(stdout) != 0)
            break;
        clock_sleep(request->interval_ns);
        error = sample_take(watch->mount, &sample);
        if (!error) {
            watch_add(watch, &sample);
            error = print_plain(watch);
        }
    }
    return error;
}

bool run_top(const struct request *request)
{
    static struct watch watch;
    struct watch_sample sample;

    if (!CREMA_HAS_NCURSES && isatty(STDOUT_FILENO) && !request->frame_count)
        return complain("top on the whole screen needs the feature ncurses, which this build "
                        "lacks; --count N prints plain frames");
    watch.mount = mount_named(request->operands[0]);
    if (!watch.mount)
        return false;
    int error = sample_take(watch.mount, &sample);
    if (error)
        return mount_complain(watch.mount, error);
    watch_add(&watch, &sample);

    if (!live_show(request, &watch, &error))
        error = show_as_text(request, &watch);
    watch_free(&watch);
    return !error || mount_complain(watch.mount, error);
}
