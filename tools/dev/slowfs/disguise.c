/* Rewrites attributes on their way to the kernel. The source directory is never touched. */
#include "disguise.h"

#include <errno.h>

/* Far enough that a shifted number is no other file's real one. */
static const ino_t shift_step = (ino_t)1 << 32;
static const unsigned long second_ns = 1000000000;

int disguise_add_alias(struct disguise *disguise, ino_t real, ino_t shown)
{
    size_t count = disguise->alias_count;
    if (count == MAX_ALIASES)
        return -ENOSPC;
    disguise->aliases[count].real = real;
    disguise->aliases[count].shown = shown;
    disguise->alias_count = count + 1;
    return 0;
}

ino_t disguise_inode(const struct disguise *disguise, ino_t real)
{
    for (size_t i = disguise->alias_count; i-- > 0;)
        if (disguise->aliases[i].real == real)
            return disguise->aliases[i].shown;
    return real + disguise->shifts * shift_step;
}

static void disguise_time(const struct disguise *disguise, struct timespec *time)
{
    time->tv_sec += disguise->skew_s;
    if (disguise->whole_seconds)
        time->tv_nsec = 0;
}

void disguise_attributes(const struct disguise *disguise, struct stat *attributes)
{
    attributes->st_ino = disguise_inode(disguise, attributes->st_ino);
    unsigned long ctime_ns = disguise->ctime_ns;
    if (ctime_ns)
        attributes->st_ctim =
            (struct timespec){(time_t)(ctime_ns / second_ns), (long)(ctime_ns % second_ns)};
    disguise_time(disguise, &attributes->st_atim);
    disguise_time(disguise, &attributes->st_mtim);
    disguise_time(disguise, &attributes->st_ctim);
}
