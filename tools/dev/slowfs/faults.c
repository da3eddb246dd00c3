/*
 * Applies the rules to each call and counts it. One mutex will do: calls spend their time asleep.
 */
#include "faults.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define AS_NAME(name) #name,
static const char *const operation_names[] = {SLOWFS_OPERATIONS(AS_NAME)};
static const char *const count_names[] = {SLOWFS_TALLIES(AS_NAME) SLOWFS_GAUGES(AS_NAME)};

enum {
    FIRST_GAUGE = COUNT_in_flight,
    NS_PER_S = 1000000000
};

void faults_init(struct faults *faults)
{
    *faults = (struct faults){
        .lock = PTHREAD_MUTEX_INITIALIZER, .released = PTHREAD_COND_INITIALIZER, .random_state = 1};
}

int faults_find_operation(const char *name)
{
    for (int operation = 0; operation < OPERATION_KINDS; operation++)
        if (strcmp(name, operation_names[operation]) == 0)
            return operation;
    return -EINVAL;
}

void faults_set_latency(struct faults *faults, operation_set operations, uint64_t latency_ns)
{
    pthread_mutex_lock(&faults->lock);
    for (int operation = 0; operation < OPERATION_KINDS; operation++)
        if (operations >> operation & 1)
            faults->latency_ns[operation] = latency_ns;
    pthread_mutex_unlock(&faults->lock);
}

int faults_add_rule(struct faults *faults, const struct rule *rule)
{
    pthread_mutex_lock(&faults->lock);
    bool has_room = faults->rule_count < MAX_RULES;
    if (has_room)
        faults->rules[faults->rule_count++] = *rule;
    pthread_mutex_unlock(&faults->lock);
    return has_room ? 0 : -ENOSPC;
}

void faults_clear_rules(struct faults *faults)
{
    pthread_mutex_lock(&faults->lock);
    faults->rule_count = 0;
    pthread_mutex_unlock(&faults->lock);
}

void faults_clear_stalls(struct faults *faults)
{
    pthread_mutex_lock(&faults->lock);
    size_t kept = 0;
    for (size_t i = 0; i < faults->rule_count; i++)
        if (faults->rules[i].action != ACTION_STALL && faults->rules[i].action != ACTION_HOLD)
            faults->rules[kept++] = faults->rules[i];
    faults->rule_count = kept;
    pthread_mutex_unlock(&faults->lock);
}

void faults_release(struct faults *faults)
{
    pthread_mutex_lock(&faults->lock);
    faults->releases++;
    pthread_cond_broadcast(&faults->released);
    pthread_mutex_unlock(&faults->lock);
}

static bool strikes(struct faults *faults, struct rule *rule, enum operation operation, ino_t inode)
{
    if (!(rule->operations >> operation & 1) || (rule->inode && rule->inode != inode))
        return false;
    if (rule->skip > 0) {
        rule->skip--;
        return false;
    }
    if (rule->times == 0 || (uint64_t)rand_r(&faults->random_state) % 100 >= rule->percent)
        return false;
    rule->times--;
    return true;
}

/* Called with the lock held. */
static void await_release(struct faults *faults, uint64_t releases)
{
    faults->counts[COUNT_stalled]++;
    while (faults->releases == releases)
        pthread_cond_wait(&faults->released, &faults->lock);
    faults->counts[COUNT_stalled]--;
}

static void sleep_ns(uint64_t duration_ns)
{
    struct timespec left = {(time_t)(duration_ns / NS_PER_S), (long)(duration_ns % NS_PER_S)};
    while (duration_ns > 0 && nanosleep(&left, &left) < 0 && errno == EINTR)
        continue;
}

struct verdict faults_enter(struct faults *faults, enum operation operation, ino_t inode)
{
    pthread_mutex_lock(&faults->lock);
    faults->calls[operation]++;
    if (++faults->counts[COUNT_in_flight] > faults->counts[COUNT_peak_in_flight])
        faults->counts[COUNT_peak_in_flight] = faults->counts[COUNT_in_flight];

    struct verdict verdict = {.max_bytes = SIZE_MAX, .releases = faults->releases};
    bool stall = false;
    for (size_t i = 0; i < faults->rule_count; i++) {
        struct rule *rule = &faults->rules[i];
        if (!strikes(faults, rule, operation, inode))
            continue;
        faults->counts[COUNT_injected]++;
        if (rule->action == ACTION_FAIL)
            verdict.error = -(int)rule->value;
        if (rule->action == ACTION_SHORT)
            verdict.max_bytes = rule->value;
        if (rule->action == ACTION_LAG)
            verdict.lag_ns += rule->value;
        stall |= rule->action == ACTION_STALL;
        verdict.hold |= rule->action == ACTION_HOLD;
    }
    if (stall)
        await_release(faults, verdict.releases);
    uint64_t latency_ns = faults->latency_ns[operation];
    pthread_mutex_unlock(&faults->lock);

    sleep_ns(latency_ns);
    return verdict;
}

void faults_leave(struct faults *faults, const struct verdict *verdict)
{
    sleep_ns(verdict->lag_ns);
    pthread_mutex_lock(&faults->lock);
    if (verdict->hold)
        await_release(faults, verdict->releases);
    faults->counts[COUNT_in_flight]--;
    pthread_mutex_unlock(&faults->lock);
}

void faults_count(struct faults *faults, enum count count, int64_t change)
{
    pthread_mutex_lock(&faults->lock);
    faults->counts[count] += change;
    pthread_mutex_unlock(&faults->lock);
}

void faults_print_counts(struct faults *faults, FILE *out)
{
    int64_t calls[OPERATION_KINDS];
    int64_t counts[COUNT_KINDS];
    pthread_mutex_lock(&faults->lock);
    memcpy(calls, faults->calls, sizeof calls);
    memcpy(counts, faults->counts, sizeof counts);
    pthread_mutex_unlock(&faults->lock);

    int64_t all_calls = 0;
    for (int operation = 0; operation < OPERATION_KINDS; operation++) {
        fprintf(out, "%s %" PRId64 "\n", operation_names[operation], calls[operation]);
        all_calls += calls[operation];
    }
    fprintf(out, "calls %" PRId64 "\n", all_calls);
    for (int count = 0; count < COUNT_KINDS; count++)
        fprintf(out, "%s %" PRId64 "\n", count_names[count], counts[count]);
}

void faults_reset_counts(struct faults *faults)
{
    pthread_mutex_lock(&faults->lock);
    memset(faults->calls, 0, sizeof faults->calls);
    memset(faults->counts, 0, FIRST_GAUGE * sizeof faults->counts[0]);
    pthread_mutex_unlock(&faults->lock);
}
