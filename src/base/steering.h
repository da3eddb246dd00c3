/*
 * The ioctls by which cremactl steers a mount. Each is made on an open directory of the mount, so
 * the kernel vouches for the caller, and no file is opened just to be asked about.
 *
 * A number encodes its struct's size, so a struct never changes: add a new number instead. Unknown
 * ones give ENOTTY. All but STEER_ADVISE and the status of one's own file give EPERM to anyone but
 * root and the mount's owner.
 */
#ifndef CREMAFS_BASE_STEERING_H
#define CREMAFS_BASE_STEERING_H

#include <stdint.h>
#include <sys/ioctl.h>

enum {
    STEER_NAME_BYTES = 256,
    STEER_PATH_BYTES = 480,
    STEER_HOTTEST_FILES = 30,
    STEER_ADVISED_SIZES = 16
};

enum steer_flags {
    STEER_IS_PINNED = 1,
    STEER_IS_UNCACHED = 2, /* by a rule */
    STEER_WANTS_WALK = 4,  /* lower tiers may hold more of a folder: evict each file in it too */
};

struct steer_file {
    char name[STEER_NAME_BYTES]; /* in the directory, ended by a NUL; empty for itself */
    uint64_t offset, length;     /* for STEER_WARM */

    /* The answer. After an evict or an unpin it is what was there before, summed for a folder. */
    uint64_t size_bytes, file_count;
    uint64_t resident_bytes, pinned_bytes, kernel_bytes, disk_bytes;
    uint64_t flags;
};

struct steer_hottest {
    uint64_t count;
    struct steer_hot_file {
        uint64_t read_bytes_a_second, missed_bytes_a_second;
        uint64_t size_bytes, resident_bytes;
        char
            path[STEER_PATH_BYTES]; /* below the top, in raw bytes; the end of one that is longer */
    } files[STEER_HOTTEST_FILES];
};

_Static_assert(sizeof(struct steer_hottest) < 1 << 14, "an ioctl's number holds its size");

struct steer_advice {
    uint64_t request_count, sampled_count; /* pages, since the mount or the last reset */
    uint64_t count;
    struct steer_forecast {
        uint64_t size_bytes;
        uint64_t sampled_count, hit_count;
    } forecasts[STEER_ADVISED_SIZES];
};

#define STEER_KIND 0xcf

/* These three take a regular file, and give EISDIR or EINVAL for another. */
#define STEER_STATUS _IOWR(STEER_KIND, 1, struct steer_file)
/* Loads a range of 1 MiB at most, past admission. It counts as neither hits nor misses. */
#define STEER_WARM _IOWR(STEER_KIND, 2, struct steer_file)
/* Reserves room for the whole file, or gives ENOSPC. Warm it afterwards. */
#define STEER_PIN _IOWR(STEER_KIND, 3, struct steer_file)
/* These two also take a folder, and then cover all that the daemon knows of below it. */
#define STEER_UNPIN _IOWR(STEER_KIND, 4, struct steer_file)
#define STEER_EVICT _IOWR(STEER_KIND, 5, struct steer_file)

#define STEER_RESET _IO(STEER_KIND, 6)
/* In bytes. Gives ERANGE outside 1M to 1024T, and ENOSPC if pins and open loans need more. */
#define STEER_RESIZE _IOW(STEER_KIND, 7, uint64_t)
#define STEER_HOTTEST _IOR(STEER_KIND, 8, struct steer_hottest)
#define STEER_ADVISE _IOR(STEER_KIND, 9, struct steer_advice)

#endif
