/* Preloaded into a daemon, whose hash seeds then follow from RANDOM_SEED and repeat in each run. */
#include <stdlib.h>
#include <sys/random.h>

ssize_t getrandom(void *buffer, size_t length, unsigned flags)
{
    const char *seed = getenv("RANDOM_SEED");
    unsigned state = seed ? strtoul(seed, NULL, 10) : 0;

    (void)flags;
    for (size_t at = 0; at < length; at++)
        ((unsigned char *)buffer)[at] = rand_r(&state);
    return (ssize_t)length;
}
