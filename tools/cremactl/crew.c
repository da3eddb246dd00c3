#include "crew.h"

#include <stdatomic.h>

#include "base/clock.h"
#include "base/workers.h"
#include "console.h"

#define PROGRESS_PERIOD_NS (100 * MILLISECOND_NS)

enum {
    LINE_BYTES = 512
};

struct shift {
    const struct crew *crew;
    atomic_bool is_out_of_work; /* so a small task starts few threads */
};

static void *work_shift(void *context)
{
    struct shift *shift = context;

    shift->crew->work(shift->crew->context);
    shift->is_out_of_work = true;
    return NULL;
}

static bool join_by(pthread_t thread, uint64_t deadline_wall_ns)
{
    struct timespec deadline = {(time_t)(deadline_wall_ns / SECOND_NS),
                                (long)(deadline_wall_ns % SECOND_NS)};
    return pthread_timedjoin_np(thread, NULL, &deadline) == 0;
}

void crew_run(const struct crew *crew)
{
    pthread_t threads[CREW_MOST_THREADS];
    struct shift shift = {.crew = crew};
    char line[LINE_BYTES];
    unsigned count = 0;

    while (count < crew->thread_count && !shift.is_out_of_work &&
           thread_start(&threads[count], "cremactl", work_shift, &shift) == 0)
        count++;
    if (count == 0)
        crew->work(crew->context);
    while (count > 0) {
        uint64_t deadline_wall_ns = clock_wall_ns() + PROGRESS_PERIOD_NS;
        while (count > 0 && join_by(threads[count - 1], deadline_wall_ns))
            count--;
        if (count > 0 && crew->describe) {
            crew->describe(crew->context, line, sizeof(line));
            show_progress(line);
        }
    }
    show_progress("");
}
