/* Parses and runs commands. Each returns NULL or a complaint, and changes nothing if it fails. */
#include "commands.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

const char commands_help[] =
    "Commands (OPS is `all` or a list such as read,write):\n"
    "  latency OPS TIME           each call takes this long: 250us, 2ms, 1s\n"
    "  fail OPS ERRNO [FILTER..]  calls fail with EIO, ENOSPC, ...\n"
    "  short OPS BYTES [FILTER..] reads or writes move at most this much\n"
    "  stall OPS [FILTER..]       calls wait for a release before their work\n"
    "  hold OPS [FILTER..]        calls do their work, and their answers wait for a release\n"
    "  lag OPS TIME [FILTER..]    calls do their work, and answer this much later\n"
    "  release                    let the calls go on that wait now\n"
    "  resume                     undo all stall and hold, and release\n"
    "  heal                       undo all fail, short, stall, hold and lag, and release\n"
    "  counts                     print `name value` lines\n"
    "  reset                      zero the counts\n"
    "  times whole|exact          show times in whole seconds, or as they are\n"
    "  skew SECONDS               show times this much later (or earlier, if negative)\n"
    "  ctime NANOSECONDS          show this change time for every file; 0 for the real ones\n"
    "  shift                      give every file a new inode number\n"
    "  renumber PATH NUMBER       show this inode number for a file\n"
    "Filters: file=PATH (for calls on a name, its directory), skip=N, times=N, percent=N.\n"
    "Paths are relative to SOURCE and hold no blanks.\n";

enum {
    MAX_WORDS = 8,
    MAX_ERRNO = 134
};

static const char bad_duration[] = "a duration is a whole number with us, ms or s";

struct slow_command {
    struct slowfs *fs;
    char **words; /* those after the command's name, ending with NULL */
    FILE *out;
};

/* Returns what follows the number, or NULL if there is no number. */
static const char *parse_leading_number(const char *text, uint64_t *number)
{
    char *rest;
    errno = 0;
    *number = strtoull(text, &rest, 10);
    return isdigit((unsigned char)*text) && errno == 0 ? rest : NULL;
}

static bool parse_number(const char *text, uint64_t *number)
{
    const char *rest = parse_leading_number(text, number);
    return rest && !*rest;
}

static bool parse_duration(const char *text, uint64_t *duration_ns)
{
    static const struct {
        const char *name;
        uint64_t ns;
    } units[] = {{"us", 1000}, {"ms", 1000000}, {"s", 1000000000}, {"", 1000000000}};
    uint64_t number;
    const char *unit = parse_leading_number(text, &number);
    for (size_t i = 0; unit && i < sizeof units / sizeof units[0]; i++)
        if (strcmp(unit, units[i].name) == 0)
            return !__builtin_mul_overflow(number, units[i].ns, duration_ns);
    return false;
}

static bool parse_errno(const char *text, uint64_t *error)
{
    for (int number = 1; number < MAX_ERRNO; number++) {
        const char *name = strerrorname_np(number);
        *error = number;
        if (name && strcmp(name, text) == 0)
            return true;
    }
    return false;
}

static bool parse_operations(char *text, operation_set *operations)
{
    *operations = strcmp(text, "all") == 0 ? ALL_OPERATIONS : 0;
    if (*operations)
        return true;
    while (text) {
        int operation = faults_find_operation(strsep(&text, ","));
        if (operation < 0)
            return false;
        *operations |= (operation_set)1 << operation;
    }
    return true;
}

static bool find_inode(const struct slowfs *fs, const char *path, ino_t *inode)
{
    struct stat attributes;
    if (fstatat(fs->nodes.root.fd, path, &attributes, AT_SYMLINK_NOFOLLOW) < 0)
        return false;
    *inode = attributes.st_ino;
    return true;
}

static bool parse_filter(const struct slowfs *fs, char *value, struct rule *rule)
{
    const char *key = strsep(&value, "=");
    if (!value)
        return false;
    if (strcmp(key, "file") == 0)
        return find_inode(fs, value, &rule->inode);
    if (strcmp(key, "skip") == 0)
        return parse_number(value, &rule->skip);
    if (strcmp(key, "times") == 0)
        return parse_number(value, &rule->times);
    return strcmp(key, "percent") == 0 && parse_number(value, &rule->percent);
}

static const char *add_rule(const struct slow_command *command, enum fault_action action,
                            uint64_t value, char **filters)
{
    struct rule rule = {.action = action, .value = value, .times = UINT64_MAX, .percent = 100};
    if (!parse_operations(command->words[0], &rule.operations))
        return "unknown operation";
    for (; *filters; filters++)
        if (!parse_filter(command->fs, *filters, &rule))
            return "bad filter, or no such file";
    return faults_add_rule(&command->fs->faults, &rule) < 0 ? "too many rules (64)" : NULL;
}

static const char *run_latency(const struct slow_command *command)
{
    operation_set operations;
    uint64_t latency_ns;
    if (!parse_operations(command->words[0], &operations))
        return "unknown operation";
    if (!parse_duration(command->words[1], &latency_ns))
        return bad_duration;
    faults_set_latency(&command->fs->faults, operations, latency_ns);
    return NULL;
}

static const char *run_fail(const struct slow_command *command)
{
    uint64_t error;
    if (!parse_errno(command->words[1], &error))
        return "unknown errno name";
    return add_rule(command, ACTION_FAIL, error, command->words + 2);
}

static const char *run_short(const struct slow_command *command)
{
    uint64_t max_bytes;
    if (!parse_number(command->words[1], &max_bytes))
        return "bad number of bytes";
    return add_rule(command, ACTION_SHORT, max_bytes, command->words + 2);
}

static const char *run_stall(const struct slow_command *command)
{
    return add_rule(command, ACTION_STALL, 0, command->words + 1);
}

static const char *run_hold(const struct slow_command *command)
{
    return add_rule(command, ACTION_HOLD, 0, command->words + 1);
}

static const char *run_lag(const struct slow_command *command)
{
    uint64_t lag_ns;
    if (!parse_duration(command->words[1], &lag_ns))
        return bad_duration;
    return add_rule(command, ACTION_LAG, lag_ns, command->words + 2);
}

static const char *run_release(const struct slow_command *command)
{
    faults_release(&command->fs->faults);
    return NULL;
}

static const char *run_resume(const struct slow_command *command)
{
    faults_clear_stalls(&command->fs->faults);
    return run_release(command);
}

static const char *run_heal(const struct slow_command *command)
{
    faults_clear_rules(&command->fs->faults);
    return run_release(command);
}

static const char *run_counts(const struct slow_command *command)
{
    faults_print_counts(&command->fs->faults, command->out);
    return NULL;
}

static const char *run_reset(const struct slow_command *command)
{
    faults_reset_counts(&command->fs->faults);
    return NULL;
}

static const char *run_times(const struct slow_command *command)
{
    bool whole = strcmp(command->words[0], "whole") == 0;
    if (!whole && strcmp(command->words[0], "exact") != 0)
        return "times are whole or exact";
    command->fs->disguise.whole_seconds = whole;
    return NULL;
}

static const char *run_skew(const struct slow_command *command)
{
    bool negative = command->words[0][0] == '-';
    uint64_t seconds;
    if (!parse_number(command->words[0] + negative, &seconds) || seconds > INT32_MAX)
        return "bad number of seconds";
    command->fs->disguise.skew_s = negative ? -(long)seconds : (long)seconds;
    return NULL;
}

static const char *run_ctime(const struct slow_command *command)
{
    uint64_t ctime_ns;
    if (!parse_number(command->words[0], &ctime_ns))
        return "bad number of nanoseconds";
    command->fs->disguise.ctime_ns = ctime_ns;
    return NULL;
}

static const char *run_shift(const struct slow_command *command)
{
    command->fs->disguise.shifts++;
    return NULL;
}

static const char *run_renumber(const struct slow_command *command)
{
    ino_t real;
    uint64_t shown;
    if (!find_inode(command->fs, command->words[0], &real))
        return "no such file";
    if (!parse_number(command->words[1], &shown))
        return "bad inode number";
    return disguise_add_alias(&command->fs->disguise, real, shown) < 0 ? "too many (64)" : NULL;
}

static const struct {
    const char *name;
    size_t arguments;
    bool takes_filters;
    const char *(*run)(const struct slow_command *command);
} commands[] = {
    {"latency", 2, false, run_latency}, {"fail", 2, true, run_fail},
    {"short", 2, true, run_short},      {"stall", 1, true, run_stall},
    {"hold", 1, true, run_hold},        {"lag", 2, true, run_lag},
    {"release", 0, false, run_release}, {"heal", 0, false, run_heal},
    {"counts", 0, false, run_counts},   {"reset", 0, false, run_reset},
    {"times", 1, false, run_times},     {"skew", 1, false, run_skew},
    {"shift", 0, false, run_shift},     {"renumber", 2, false, run_renumber},
    {"resume", 0, false, run_resume},   {"ctime", 1, false, run_ctime},
};

const char *commands_run(struct slowfs *fs, char *line, FILE *out)
{
    static const char blanks[] = " \t\r\n";
    char *words[MAX_WORDS + 1] = {0};
    size_t count = 0;
    char *rest;
    for (char *word = strtok_r(line, blanks, &rest); word; word = strtok_r(NULL, blanks, &rest)) {
        if (count == MAX_WORDS)
            return "too many words";
        words[count++] = word;
    }

    for (size_t i = 0; count > 0 && i < sizeof commands / sizeof commands[0]; i++) {
        if (strcmp(words[0], commands[i].name) != 0)
            continue;
        size_t given = count - 1;
        size_t needed = commands[i].arguments;
        if (given < needed || (given > needed && !commands[i].takes_filters))
            return "wrong number of arguments";
        return commands[i].run(&(struct slow_command){fs, words + 1, out});
    }
    return "unknown command";
}
