/*
 * For LD_PRELOAD: CLOCK_BOOTTIME, by which the daemon keeps all its deadlines, runs $CLOCK_SLOWDOWN
 * times slower, and is ahead by the nanoseconds that the test stores in the file $CLOCK_OFFSET.
 */
#include <fcntl.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define SECOND_NS UINT64_C(1000000000)

static const _Atomic uint64_t *offset_ns;
static uint64_t slowdown;

__attribute__((constructor)) static void map_offset(void)
{
    const char *path = getenv("CLOCK_OFFSET"), *factor = getenv("CLOCK_SLOWDOWN");
    if (!path || !factor)
        abort();
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    offset_ns = mmap(NULL, sizeof(*offset_ns), PROT_READ, MAP_SHARED, fd, 0);
    slowdown = strtoull(factor, NULL, 10);
    if (offset_ns == MAP_FAILED || slowdown == 0)
        abort();
    close(fd);
}

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): glibc's are reserved
int clock_gettime(clockid_t clock, struct timespec *now)
{
    int result = (int)syscall(SYS_clock_gettime, clock, now);
    if (result == 0 && clock == CLOCK_BOOTTIME) {
        uint64_t ns = (now->tv_sec * SECOND_NS + now->tv_nsec) / slowdown + *offset_ns;
        *now = (struct timespec){(time_t)(ns / SECOND_NS), (long)(ns % SECOND_NS)};
    }
    return result;
}
