#include "rules/line.h"

#include <ctype.h>
#include <string.h>

#include "base/quantity.h"
#include "base/spelling.h"
#include "base/text.h"
#include "base/units.h"

#define DURATION "a duration such as 500ms, 5s, 10m, 1h or 2d"
#define SETTINGS "ttl=, expire_after_write=, expire_after_access=, pin, nocache or ignore_case"

enum {
    WORD_BYTES = 48 /* longer words are cut, and are wrong in any case */
};

/* What a line has said so far. */
struct draft {
    struct rule_settings settings;
    bool ignores_case;
};

/* ---- Words */

static const char *skip_blanks(const char *text)
{
    for (size_t length; (length = text_blank_length(text));)
        text += length;
    return text;
}

static bool is_end(const char *text)
{
    return !*text || *text == '#';
}

/* Returns what follows the word and the blanks after it. */
static const char *take_word(const char *text, char word[WORD_BYTES])
{
    size_t length = 0;
    for (; !is_end(text) && !strchr("=,", *text) && !text_blank_length(text); text++)
        if (length < WORD_BYTES - 1)
            word[length++] = *text;
    word[length] = '\0';
    if (length == WORD_BYTES - 1)
        stpcpy(word + length - strlen("..."), "...");
    return skip_blanks(text);
}

/* The same, but a unit that stands apart from its number is taken too. */
static const char *take_value(const char *text, char value[2 * WORD_BYTES])
{
    uint64_t duration_ns;
    text = take_word(text, value);
    char *end = value + strlen(value);
    const char *after_unit = take_word(text, end);
    if (end > value && isalpha((unsigned char)*end) && parse_duration(value, &duration_ns) == 0)
        return after_unit;
    *end = '\0';
    return text;
}

/* ---- Settings. `value` is NULL for a bare name. */

static int read_switch(const char *value, bool is_inverted, bool *is_on)
{
    static const char *const words[] = {"no", "yes", "off", "on", "false", "true", "0", "1"};
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        *is_on = i % 2 != is_inverted;
        if (strcasecmp(value ? value : "yes", words[i]) == 0)
            return 0;
    }
    return -EINVAL;
}

#define FIELD(name) offsetof(struct draft, name)

static const struct keyword {
    const char *name, *accepts;
    size_t field;
    int (*parse_time)(const char *text, uint64_t *time_ns); /* NULL for a switch */
    unsigned gives;
    bool is_inverted;
} keywords[] = {
    {"ttl", DURATION ", or forever", FIELD(settings.ttl_ns), parse_duration, RULE_TTL, false},
    {"expire_after_write", DURATION ", or off", FIELD(settings.expire_after_write_ns),
     parse_lifetime, RULE_EXPIRE_AFTER_WRITE, false},
    {"expire_after_access", DURATION ", or off", FIELD(settings.expire_after_access_ns),
     parse_lifetime, RULE_EXPIRE_AFTER_ACCESS, false},
    {"pin", "yes or no", FIELD(settings.pin), NULL, RULE_PIN, false},
    {"nocache", "yes or no", FIELD(settings.nocache), NULL, RULE_NOCACHE, false},
    {"cache", "yes or no", FIELD(settings.nocache), NULL, RULE_NOCACHE, true},
    {"ignore_case", "yes or no", FIELD(ignores_case), NULL, 0, false},
};

static int set_field(struct draft *draft, const struct keyword *word, const char *value)
{
    void *field = (char *)draft + word->field;
    if (!word->parse_time)
        return read_switch(value, word->is_inverted, field);
    return value ? word->parse_time(value, field) : -EINVAL;
}

static int apply_setting(struct draft *draft, const char *name, const char *value,
                         struct rules_error *error)
{
    struct spelling spelling = {.typed = name};
    for (const struct keyword *word = keywords; word < keywords + COUNT_OF(keywords); word++) {
        spelling_offer(&spelling, word->name);
        if (strcasecmp(name, word->name) != 0)
            continue;
        if (set_field(draft, word, value) < 0)
            return rules_fault(error, "bad setting '%s%s%s'; %s takes %s", name, value ? "=" : "",
                               value ? value : "", word->name, word->accepts);
        draft->settings.given |= word->gives;
        return 0;
    }
    if (spelling.nearest)
        return rules_fault(error, "unknown setting '%s'; did you mean '%s'?", name,
                           spelling.nearest);
    return rules_fault(error,
                       "unknown setting '%s'; use " SETTINGS
                       ", and put a pattern that has spaces in double quotes",
                       name);
}

static int take_settings(const char *text, struct draft *draft, struct rules_error *error)
{
    char name[WORD_BYTES];
    char value[2 * WORD_BYTES];
    int result = 0;

    for (text = skip_blanks(text); !result && !is_end(text);) {
        if (*text == ',') {
            text = skip_blanks(text + 1);
            continue;
        }
        text = take_word(text, name);
        bool has_value = *text == '=';
        if (has_value)
            text = take_value(skip_blanks(text + 1), value);
        result = apply_setting(draft, name, has_value ? value : NULL, error);
    }
    if (!result && !draft->settings.given)
        return rules_fault(error, "a rule is a pattern and then settings, as in: /data ttl=1h");
    if (!result && draft->settings.pin && draft->settings.nocache)
        return rules_fault(error, "pin and nocache exclude each other; keep one");
    return result;
}

/* ---- The pattern */

static int check_characters(const char *pattern, struct rules_error *error)
{
    uint32_t code;
    if (strlen(pattern) > RULES_MAX_PATTERN_BYTES)
        return rules_fault(error, "the pattern is longer than %d bytes", RULES_MAX_PATTERN_BYTES);
    if (!*pattern)
        return rules_fault(error, "the pattern is empty; / stands for everything");
    if (text_decode(pattern, &code) && code >= 0x2018 && code <= 0x201e)
        return rules_fault(error, "the pattern starts with a curly quote; use straight ones");
    for (int length; *pattern; pattern += length)
        if (!(length = text_decode(pattern, &code)))
            return rules_fault(error, "the pattern is not UTF-8; save the file as UTF-8, and "
                                      "write ? for a byte of a name that is not");
    return 0;
}

/* Ends the pattern with a NUL, and gives where it starts and what follows it. */
static int cut_pattern(char *text, const char **pattern, const char **rest,
                       struct rules_error *error)
{
    bool is_quoted = *text == '"' || *text == '\'';
    char *end = text + is_quoted;

    for (; *end && (is_quoted ? *end != *text : !text_blank_length(end)); end++)
        end += end[0] == '\\' && end[1];
    if (is_quoted && !*end)
        return rules_fault(error, "the quote before the pattern is not closed");
    *pattern = text + is_quoted;
    *rest = is_quoted ? end + 1 : skip_blanks(end);
    *end = '\0';
    return check_characters(*pattern, error);
}

int line_parse(char *line, struct path_rule *rule, struct rules_error *error)
{
    struct draft draft = {0};
    const char *pattern;
    const char *rest;
    const char *fault;

    *rule = (struct path_rule){0};
    line += skip_blanks(line) - line;
    if (is_end(line))
        return 0;
    int result = cut_pattern(line, &pattern, &rest, error);
    if (!result)
        result = take_settings(rest, &draft, error);
    if (result)
        return result;
    rule->settings = draft.settings;
    result = pattern_compile(pattern, draft.ignores_case, &rule->pattern, &fault);
    return result == -EINVAL ? rules_fault(error, "in '%.100s', %s", pattern, fault) : result;
}
