#include "rules/rules.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "rules/decode.h"
#include "rules/fault.h"
#include "rules/line.h"

struct rules {
    atomic_uint references;
    unsigned given;
    size_t count;
    struct rule each[RULES_MAX_COUNT]; /* in the file's order */
};

static void destroy(struct rules *rules)
{
    for (size_t i = 0; i < rules->count; i++)
        free(rules->each[i].pattern);
    free(rules);
}

static int add_line(struct rules *rules, char *line, struct rules_error *error)
{
    struct rule rule;
    int result = line_parse(line, &rule, error);
    if (result || !rule.pattern)
        return result;
    if (rules->count == RULES_MAX_COUNT) {
        free(rule.pattern);
        return rules_fault(error, "more than %d rules; cover several paths with one pattern",
                           RULES_MAX_COUNT);
    }
    rules->each[rules->count++] = rule;
    rules->given |= rule.settings.given;
    return 0;
}

/* For the failures that are not the text's fault. */
static int explain_errno(int result, struct rules_error *error)
{
    if (result && !error->text[0])
        snprintf(error->text, sizeof(error->text), "%s", strerror(-result));
    return result;
}

int rules_parse(const void *bytes, size_t size, struct rules **rules, struct rules_error *error)
{
    char *text = NULL;

    *error = (struct rules_error){0};
    if (size > RULES_MAX_FILE_BYTES)
        return rules_fault(error, "the file is larger than %d MiB", RULES_MAX_FILE_BYTES >> 20);
    struct rules *made = calloc(1, sizeof(*made));
    if (!made)
        return explain_errno(-ENOMEM, error);
    made->references = 1;
    int result = decode_text(bytes, size, &text, error);
    for (char *rest = text, *line; !result && (line = strsep(&rest, "\n"));) {
        error->line++;
        result = add_line(made, line, error);
    }
    free(text);
    if (result)
        destroy(made);
    else
        *rules = made;
    return explain_errno(result, error);
}

/* Stops at one byte more than a file may have. Returns the size, or a negative errno. */
static ssize_t read_file(int fd, char *bytes, struct rules_error *error)
{
    struct stat stat;
    ssize_t size = 0;

    if (fstat(fd, &stat) < 0)
        return -errno;
    if (!S_ISREG(stat.st_mode))
        return rules_fault(error, "it is not a regular file");
    for (ssize_t got = 1; got > 0 && size <= RULES_MAX_FILE_BYTES; size += got)
        if ((got = read(fd, bytes + size, RULES_MAX_FILE_BYTES + 1 - size)) < 0)
            return -errno;
    return size;
}

int rules_read(const char *path, struct rules **rules, struct rules_error *error)
{
    *error = (struct rules_error){0};
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC); /* a FIFO must not hang */
    if (fd < 0)
        return explain_errno(-errno, error);
    char *bytes = malloc(RULES_MAX_FILE_BYTES + 1);
    ssize_t size = bytes ? read_file(fd, bytes, error) : -ENOMEM;
    close(fd);
    int result =
        size < 0 ? explain_errno((int)size, error) : rules_parse(bytes, size, rules, error);
    free(bytes);
    return result;
}

struct rules *rules_get(struct rules *rules)
{
    if (rules)
        rules->references++;
    return rules;
}

void rules_put(struct rules *rules)
{
    if (rules && --rules->references == 0)
        destroy(rules);
}

size_t rules_count(const struct rules *rules)
{
    return rules ? rules->count : 0;
}

unsigned rules_given(const struct rules *rules)
{
    return rules ? rules->given : 0;
}

/* Fills in what later rules have left open. A later pin undoes nocache, and the other way round. */
static void take_open_settings(struct rule_settings *settings, const struct rule_settings *earlier)
{
    unsigned open = earlier->given & ~settings->given;
    settings->given |= open;
    if (open & RULE_TTL)
        settings->ttl_ns = earlier->ttl_ns;
    if (open & RULE_EXPIRE_AFTER_WRITE)
        settings->expire_after_write_ns = earlier->expire_after_write_ns;
    if (open & RULE_EXPIRE_AFTER_ACCESS)
        settings->expire_after_access_ns = earlier->expire_after_access_ns;
    if (open & RULE_PIN)
        settings->pin = earlier->pin && !settings->nocache;
    if (open & RULE_NOCACHE)
        settings->nocache = earlier->nocache && !settings->pin;
}

struct rule_settings rules_match(const struct rules *rules, const char *path)
{
    struct rule_settings settings = {0};
    for (size_t i = rules_count(rules); i-- > 0 && settings.given != rules->given;) {
        const struct rule *rule = &rules->each[i];
        if (rule->settings.given & ~settings.given && pattern_matches(rule->pattern, path))
            take_open_settings(&settings, &rule->settings);
    }
    return settings;
}
