#include "base/clock.h"

static uint64_t read_clock(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return timespec_to_ns(now);
}

static struct timespec timespec_from_ns(uint64_t ns)
{
    return (struct timespec){.tv_sec = (time_t)(ns / SECOND_NS), .tv_nsec = (long)(ns % SECOND_NS)};
}

uint64_t clock_now_ns(void)
{
    return read_clock(CLOCK_BOOTTIME);
}

uint64_t clock_awake_ns(void)
{
    return read_clock(CLOCK_MONOTONIC);
}

uint64_t clock_wall_ns(void)
{
    return read_clock(CLOCK_REALTIME);
}

uint64_t timespec_to_ns(struct timespec time)
{
    if (time.tv_sec < 0)
        return 0;
    return min_u64((uint64_t)time.tv_sec, 2 * FOREVER_NS / SECOND_NS) * SECOND_NS + time.tv_nsec;
}

void clock_sleep(uint64_t duration_ns)
{
    struct timespec duration = timespec_from_ns(duration_ns);
    nanosleep(&duration, NULL);
}

bool clock_wait_until(pthread_cond_t *condition, pthread_mutex_t *lock, uint64_t deadline_ns)
{
    uint64_t now_ns = clock_now_ns();
    if (now_ns >= deadline_ns)
        return false;
    struct timespec until = timespec_from_ns(clock_awake_ns() + deadline_ns - now_ns);
    pthread_cond_clockwait(condition, lock, CLOCK_MONOTONIC, &until);
    return true;
}
