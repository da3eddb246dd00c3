/* What is done to calls (latency, errors, short transfers, stalls), and their counts. */
#ifndef SLOWFS_FAULTS_H
#define SLOWFS_FAULTS_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/types.h>

// clang-format off
#define SLOWFS_OPERATIONS(X)                                                                  \
    X(lookup) X(getattr) X(setattr) X(readlink) X(mknod) X(mkdir) X(unlink) X(rmdir)          \
    X(symlink) X(rename) X(link) X(open) X(create) X(read) X(write) X(flush) X(fsync)         \
    X(opendir) X(readdir) X(fsyncdir) X(statfs) X(setxattr) X(getxattr) X(listxattr)          \
    X(removexattr) X(fallocate) X(lseek) X(getlk) X(setlk) X(flock) X(access)

/*
 * sync_writes had O_SYNC or O_DSYNC. injected counts the times that a rule struck. The *_opens are
 * opens and creates for writing: all, and those with O_RDWR, O_TRUNC, O_APPEND and O_EXCL.
 * read_only_locks are locks and unlocks through a file that is open only for reading.
 */
#define SLOWFS_TALLIES(X)                                                                     \
    X(read_bytes) X(write_bytes) X(sync_writes) X(injected) X(peak_in_flight)                 \
    X(write_opens) X(read_write_opens) X(truncating_opens) X(appending_opens)                 \
    X(exclusive_opens) X(handle_truncates) X(path_truncates) X(read_only_locks)

/* Gauges tell the present state, so a reset leaves them alone. */
#define SLOWFS_GAUGES(X) X(in_flight) X(stalled) X(open_files) X(lock_waiters)

#define AS_OPERATION(name) OP_##name,
#define AS_COUNT(name) COUNT_##name,
enum operation { SLOWFS_OPERATIONS(AS_OPERATION) OPERATION_KINDS };
enum count { SLOWFS_TALLIES(AS_COUNT) SLOWFS_GAUGES(AS_COUNT) COUNT_KINDS };
// clang-format on

enum {
    MAX_RULES = 64
};

/* One bit for each operation. */
typedef uint64_t operation_set;
#define ALL_OPERATIONS (((operation_set)1 << OPERATION_KINDS) - 1)

enum fault_action {
    ACTION_FAIL,  /* answer with the errno `value` and do nothing */
    ACTION_SHORT, /* read or write at most `value` bytes */
    ACTION_STALL, /* wait for a release, then do the work */
    ACTION_HOLD,  /* do the work, then wait for a release with the answer in hand */
    ACTION_LAG,   /* do the work, then answer `value` nanoseconds late */
};

struct rule {
    enum fault_action action;
    uint64_t value;
    operation_set operations;
    ino_t inode;      /* only calls on this file; 0 for all */
    uint64_t skip;    /* matching calls still to let through */
    uint64_t times;   /* calls still to strike */
    uint64_t percent; /* chance that a matching call is struck */
};

/* What the rules decided for one call. */
struct verdict {
    int error; /* a negative errno, or 0 */
    size_t max_bytes;
    bool hold;
    uint64_t lag_ns;
    uint64_t releases; /* faults.releases when the rules were read */
};

struct faults {
    pthread_mutex_t lock; /* guards all below */
    pthread_cond_t released;
    uint64_t releases;
    uint64_t latency_ns[OPERATION_KINDS];
    struct rule rules[MAX_RULES];
    size_t rule_count;
    unsigned random_state;
    int64_t calls[OPERATION_KINDS];
    int64_t counts[COUNT_KINDS];
};

void faults_init(struct faults *faults);

/* Returns the operation of that name, or -EINVAL. */
int faults_find_operation(const char *name);

void faults_set_latency(struct faults *faults, operation_set operations, uint64_t latency_ns);
int faults_add_rule(struct faults *faults, const struct rule *rule);
void faults_clear_rules(struct faults *faults);

/* Removes the rules that stall or hold, and leaves the others. */
void faults_clear_stalls(struct faults *faults);

/* Lets every call go on that is stalled or held now. */
void faults_release(struct faults *faults);

/* These two bracket the work of every call, and both may sleep. */
struct verdict faults_enter(struct faults *faults, enum operation operation, ino_t inode);
void faults_leave(struct faults *faults, const struct verdict *verdict);

void faults_count(struct faults *faults, enum count count, int64_t change);
void faults_print_counts(struct faults *faults, FILE *out);
void faults_reset_counts(struct faults *faults);

#endif
