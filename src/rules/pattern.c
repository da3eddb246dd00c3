#include "rules/pattern.h"

#include <ctype.h>
#include <errno.h>
#include <fnmatch.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#define SPECIALS "\\*?["

struct pattern_step {
    const char *text; /* NULL for any number of names */
    size_t length;
    size_t head_length, tail_length; /* of plain text, which rules out most names at once */
};

struct pattern {
    bool ignores_case;
    size_t step_count;
    struct pattern_step steps[]; /* followed by their text */
};

/* Returns the bracket that closes the set, or NULL. */
static const char *end_of_set(const char *opening)
{
    const char *at = opening + 1;
    at += *at == '!' || *at == '^';
    at += *at == ']';
    for (; *at && *at != ']'; at++) {
        if (at[0] == '[' && at[1] == ':' && strstr(at, ":]"))
            at = strstr(at, ":]") + 1;
        else if (at[0] == '\\' && at[1])
            at++;
    }
    return *at ? at : NULL;
}

static bool is_ascii(const char *start, const char *end)
{
    while (start < end && isascii(*start))
        start++;
    return start == end;
}

/* Refuses what would quietly match nothing, or not what its writer meant. Returns the fault. */
static const char *read_step(const char *text, struct pattern_step *step)
{
    const char *tail = text;
    if (strcmp(text, "..") == 0)
        return "'..' leads out of a folder; give the path from the top of the mount";
    for (const char *at = text; *at; at++) {
        const char *special = at;
        if (*at == '\\' && (!at[1] || isalnum((unsigned char)at[1])))
            return "a backslash only protects a special character; separate folders with /";
        if (*at == '{')
            return "braces are not expanded; write one rule for each choice, or \\{ for a brace";
        if (at[0] == '*' && at[1] == '*')
            return "** must stand alone between slashes, as in /data/**/*.bin";
        if (*at == '[' && !(at = end_of_set(at)))
            return "a [ is not closed; close it, or write \\[ for a bracket";
        if (*special == '[' && !is_ascii(special, at))
            return "only ASCII may stand between [ and ]; write one rule for each letter";
        at += *special == '\\';
        if (strchr(SPECIALS, *special))
            tail = at + 1;
    }
    *step = (struct pattern_step){.text = text,
                                  .length = strlen(text),
                                  .head_length = strcspn(text, SPECIALS),
                                  .tail_length = strlen(tail)};
    return NULL;
}

/* A slash anywhere but at the end ties the pattern to the top. */
static bool is_anchored(const char *text)
{
    const char *slash = strchr(text, '/');
    return strcmp(text, ".") == 0 || (slash && (slash == text || slash[strspn(slash, "/")]));
}

int pattern_compile(const char *text, bool ignores_case, struct pattern **pattern,
                    const char **fault)
{
    size_t most_steps = 2;
    for (const char *at = text; *at; at++)
        most_steps += *at == '/';
    struct pattern *made =
        calloc(1, sizeof(*made) + most_steps * sizeof(struct pattern_step) + strlen(text) + 1);
    if (!made)
        return -ENOMEM;
    char *rest = memcpy(made->steps + most_steps, text, strlen(text) + 1);
    made->ignores_case = ignores_case;
    made->step_count = !is_anchored(text);

    *fault = *text == '!'
                 ? "! does not negate; let a later rule override, or write \\! for the sign"
                 : NULL;
    for (const char *name; !*fault && (name = strsep(&rest, "/"));) {
        if (strcmp(name, "**") == 0)
            made->step_count++;
        else if (*name && strcmp(name, ".") != 0)
            *fault = read_step(name, &made->steps[made->step_count++]);
    }
    if (*fault) {
        free(made);
        return -EINVAL;
    }
    *pattern = made;
    return 0;
}

static bool is_same_text(const char *one, const char *other, size_t length, bool ignores_case)
{
    if (ignores_case)
        return strncasecmp(one, other, length) == 0;
    return length == 0 || (one[length - 1] == other[length - 1] && memcmp(one, other, length) == 0);
}

static bool step_matches(const struct pattern_step *step, bool ignores_case, const char *name,
                         size_t length)
{
    char terminated[PATH_MAX];
    size_t head = step->head_length;
    size_t tail = step->tail_length;

    if (head == step->length)
        return length == head && is_same_text(name, step->text, head, ignores_case);
    if (length < head + tail || length >= sizeof(terminated) ||
        !is_same_text(name, step->text, head, ignores_case) ||
        !is_same_text(name + length - tail, step->text + step->length - tail, tail, ignores_case))
        return false;
    memcpy(terminated, name, length);
    terminated[length] = '\0';
    return fnmatch(step->text, terminated, ignores_case ? FNM_CASEFOLD : 0) == 0;
}

static const char *skip_slashes(const char *path)
{
    while (*path == '/')
        path++;
    return path;
}

/* On a mismatch only the latest "any names" takes one more, so the work is names times steps. */
bool pattern_matches(const struct pattern *pattern, const char *path)
{
    const char *retry_path = NULL;
    size_t retry_step = 0;

    path = skip_slashes(path);
    for (size_t next = 0; next < pattern->step_count;) {
        const struct pattern_step *step = &pattern->steps[next++];
        const char *end = strchrnul(path, '/');
        if (!step->text) {
            retry_path = path;
            retry_step = next;
        } else if (*path && step_matches(step, pattern->ignores_case, path, end - path)) {
            path = skip_slashes(end);
        } else if (*path && retry_path) {
            path = retry_path = skip_slashes(strchrnul(retry_path, '/'));
            next = retry_step;
        } else {
            return false;
        }
    }
    return true;
}
