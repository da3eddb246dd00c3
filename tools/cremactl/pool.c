#include "pool.h"

#include <stdatomic.h>

#include "base/clock.h"
#include "base/workers.h"
#include "console.h"

#define PROGRESS_PERIOD_NS (100 * MILLISECOND_NS)

enum {
    LINE_BYTES = 512
};

struct pool_state {
    const struct pool *pool;
    atomic_bool is_out_of_work; /* so a small task starts few threads */
};

static void *run_worker(void *context)
{
    struct pool_state *state = context;

    state->pool->work(state->pool->context);
    state->is_out_of_work = true;
    return NULL;
}

static bool join_by(pthread_t thread, uint64_t deadline_wall_ns)
{
    struct timespec deadline = {(time_t)(deadline_wall_ns / SECOND_NS),
                                (long)(deadline_wall_ns % SECOND_NS)};
    return pthread_timedjoin_np(thread, NULL, &deadline) == 0;
}

void pool_run(const struct pool *pool)
{
    pthread_t threads[POOL_MAX_THREADS];
    struct pool_state state = {.pool = pool};
    char line[LINE_BYTES];
    unsigned count = 0;

    while (count < pool->thread_count && !state.is_out_of_work &&
           thread_start(&threads[count], "cremactl", run_worker, &state) == 0)
        count++;
    if (count == 0)
        pool->work(pool->context);
    while (count > 0) {
        uint64_t deadline_wall_ns = clock_wall_ns() + PROGRESS_PERIOD_NS;
        while (count > 0 && join_by(threads[count - 1], deadline_wall_ns))
            count--;
        if (count > 0 && pool->describe) {
            pool->describe(pool->context, line, sizeof(line));
            show_progress(line);
        }
    }
    show_progress("");
}
