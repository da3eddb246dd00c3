/*
 * The ioctls by which cremactl controls a mount. Each is made on an open directory of the mount, so
 * the kernel vouches for the caller, and no file is opened just to be asked about.
 *
 * A number encodes its struct's size, so a struct never changes: add a new number instead. Unknown
 * ones give ENOTTY. All but CONTROL_ADVISE and the status of one's own file give EPERM to anyone
 * but root and the mount's owner.
 */
#ifndef CREMAFS_BASE_IOCTLS_H
#define CREMAFS_BASE_IOCTLS_H

#include <stdint.h>
#include <sys/ioctl.h>

enum {
    CONTROL_NAME_BYTES = 256,
    CONTROL_PATH_BYTES = 480,
    CONTROL_HOTTEST_FILES = 30,
    CONTROL_ADVISED_SIZES = 16,
    CONTROL_TEXT_BYTES = 4096
};

enum control_flags {
    CONTROL_IS_PINNED = 1,
    CONTROL_IS_UNCACHED = 2, /* by a rule */
    CONTROL_WANTS_WALK = 4,  /* lower tiers may hold more of a folder: evict each file in it too */
    CONTROL_KEEPS_CHANGING = 8, /* so CONTROL_WARM could not load it */
};

struct control_file {
    char name[CONTROL_NAME_BYTES]; /* in the directory, ended by a NUL; empty for itself */
    uint64_t offset, length;       /* for CONTROL_WARM */

    /* The answer. After an evict or an unpin it is what was there before, summed for a folder. */
    uint64_t size_bytes, file_count;
    uint64_t resident_bytes, pinned_bytes, kernel_bytes, disk_bytes;
    uint64_t flags;
};

struct control_hot_files {
    uint64_t count;
    struct control_hot_file {
        uint64_t read_bytes_a_second, missed_bytes_a_second;
        uint64_t size_bytes, resident_bytes;
        char path[CONTROL_PATH_BYTES]; /* below the top, in raw bytes; the end of one that is longer
                                        */
    } files[CONTROL_HOTTEST_FILES];
};

_Static_assert(sizeof(struct control_hot_files) < 1 << 14, "an ioctl's number holds its size");

struct control_advice {
    uint64_t request_count, sampled_count; /* pages, since the mount or the last reset */
    uint64_t count;
    struct control_forecast {
        uint64_t size_bytes;
        uint64_t sampled_count, hit_count;
    } forecasts[CONTROL_ADVISED_SIZES];
};

/* Each text ends with a NUL. */
struct control_restart {
    char options[CONTROL_TEXT_BYTES];   /* to change, as for -o */
    char directory[CONTROL_TEXT_BYTES]; /* from which relative paths in them start */

    /* The answer. */
    uint64_t daemon_pid;              /* of the new daemon; 0 if the restart failed */
    char failure[CONTROL_TEXT_BYTES]; /* why, in raw bytes */
};

#define CONTROL_KIND 0xcf

/* These three take a regular file, and give EISDIR or EINVAL for another. */
#define CONTROL_STATUS _IOWR(CONTROL_KIND, 1, struct control_file)
/* Loads a range of 1 MiB at most, past admission. It counts as neither hits nor misses. */
#define CONTROL_WARM _IOWR(CONTROL_KIND, 2, struct control_file)
/* Reserves room for the whole file, or gives ENOSPC. Warm it afterwards. */
#define CONTROL_PIN _IOWR(CONTROL_KIND, 3, struct control_file)
/* These two also take a folder, and then cover all that the daemon knows of below it. */
#define CONTROL_UNPIN _IOWR(CONTROL_KIND, 4, struct control_file)
#define CONTROL_EVICT _IOWR(CONTROL_KIND, 5, struct control_file)

#define CONTROL_RESET _IO(CONTROL_KIND, 6)
/* In bytes. Gives ERANGE outside 1M to 1024T, and ENOSPC if pins and open loans need more. */
#define CONTROL_RESIZE _IOW(CONTROL_KIND, 7, uint64_t)
#define CONTROL_HOTTEST _IOR(CONTROL_KIND, 8, struct control_hot_files)
#define CONTROL_ADVISE _IOR(CONTROL_KIND, 9, struct control_advice)
/* Returns once the new daemon serves, or has failed. Gives EBUSY during another restart. */
#define CONTROL_RESTART _IOWR(CONTROL_KIND, 10, struct control_restart)

#endif
