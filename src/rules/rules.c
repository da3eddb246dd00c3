#include "rules/rules.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/lines.h"
#include "rules/line.h"

#define MAX_LINE_BYTES (2 * (size_t)RULES_MAX_FILE_BYTES) /* UTF-16 can grow as UTF-8 */

struct rules {
    atomic_uint references;
    unsigned given;
    size_t count;
    struct path_rule each[RULES_MAX_COUNT]; /* in the file's order */
};

static void destroy(struct rules *rules)
{
    for (size_t i = 0; rules && i < rules->count; i++)
        free(rules->each[i].pattern);
    free(rules);
}

static int add_line(struct rules *rules, char *line, struct rules_error *error)
{
    struct path_rule rule;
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

static int add_lines(struct rules *rules, FILE *file, struct rules_error *error)
{
    struct lines lines = {.read = lines_read_file,
                          .source = file,
                          .text = malloc(MAX_LINE_BYTES),
                          .text_bytes = MAX_LINE_BYTES};
    int result = lines.text ? 0 : -ENOMEM;

    while (result == 0 && (result = lines_next(&lines)) > 0)
        result = add_line(rules, lines.text, error);
    error->line = result == -EILSEQ ? 0 : lines.number;
    lines_close(&lines);
    free(lines.text);
    return lines.fault[0] ? rules_fault(error, "%s", lines.fault) : result;
}

/* Closes `file`, which is NULL if opening it failed with errno. */
static int parse_file(FILE *file, size_t size, struct rules **rules, struct rules_error *error)
{
    struct rules *made = file ? calloc(1, sizeof(*made)) : NULL;
    int result = file ? -ENOMEM : -errno;

    *error = (struct rules_error){0};
    if (made) {
        made->references = 1;
        result = size > RULES_MAX_FILE_BYTES ? rules_fault(error, "the file is larger than %d MiB",
                                                           RULES_MAX_FILE_BYTES >> 20)
                                             : add_lines(made, file, error);
    }
    if (file)
        fclose(file);
    if (result && !error->text[0])
        snprintf(error->text, sizeof(error->text), "%s", strerror(-result));
    if (result)
        destroy(made);
    else
        *rules = made;
    return result;
}

int rules_parse(const void *bytes, size_t size, struct rules **rules, struct rules_error *error)
{
    return parse_file(fmemopen((void *)bytes, size, "r"), size, rules, error);
}

int rules_read(const char *path, struct rules **rules, struct rules_error *error)
{
    struct stat stat = {0};
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC); /* a FIFO must not hang */
    bool has_stat = fd >= 0 && fstat(fd, &stat) == 0;
    FILE *file = has_stat && S_ISREG(stat.st_mode) ? fdopen(fd, "r") : NULL;

    if (fd >= 0 && !file)
        close(fd);
    error->line = 0;
    if (has_stat && !S_ISREG(stat.st_mode))
        return rules_fault(error, "it is not a regular file");
    return parse_file(file, stat.st_size, rules, error);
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

/* Takes the settings that no later rule gave. Of pin and nocache, the later undoes the other. */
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
        const struct path_rule *rule = &rules->each[i];
        if (rule->settings.given & ~settings.given && pattern_matches(rule->pattern, path))
            take_open_settings(&settings, &rule->settings);
    }
    return settings;
}
