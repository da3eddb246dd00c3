#include "base/quantity.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/units.h"

#define DIGITS "0123456789"

struct unit {
    const char *suffix;
    uint64_t factor;
};

static const struct unit time_units[] = {
    {"d", 86400 * SECOND_NS}, {"h", 3600 * SECOND_NS}, {"m", 60 * SECOND_NS},
    {"s", SECOND_NS},         {"ms", MILLISECOND_NS},  {"", SECOND_NS},
};

/* Returns what follows the number, or NULL. strtold alone would take signs, "inf" and hex too. */
static const char *read_number(const char *text, long double *number)
{
    size_t length = strspn(text, DIGITS);
    if (text[length] == '.')
        length += 1 + strspn(text + length + 1, DIGITS);
    char *end;
    *number = strtold(text, &end);
    return length > 0 && end == text + length ? end + strspn(end, " ") : NULL;
}

static int scale(long double number, uint64_t factor, uint64_t limit, uint64_t *result)
{
    long double scaled = number * (long double)factor;
    if (scaled > (long double)limit)
        return -ERANGE;
    *result = (uint64_t)(scaled + 0.5L);
    return 0;
}

int parse_size(const char *text, uint64_t *bytes)
{
    static const char *const prefixes[] = {"", "k", "m", "g", "t"};
    long double number;
    const char *suffix = read_number(text, &number);

    for (size_t power = 0; suffix && power < COUNT_OF(prefixes); power++) {
        size_t length = strlen(prefixes[power]);
        if (strncasecmp(suffix, prefixes[power], length) != 0)
            continue;
        const char *rest = suffix + length;
        if (!*rest || strcasecmp(rest, "b") == 0 || (power > 0 && strcasecmp(rest, "ib") == 0))
            return scale(number, UINT64_C(1) << (10 * power), MAX_SIZE_BYTES, bytes);
    }
    return -EINVAL;
}

int parse_share(const char *text, uint64_t whole_bytes, uint64_t *bytes)
{
    long double percent;
    const char *suffix = read_number(text, &percent);
    if (!suffix || strcmp(suffix, "%") != 0)
        return parse_size(text, bytes);
    if (percent > 100)
        return -ERANGE;
    *bytes = (uint64_t)(percent * (long double)whole_bytes / 100) / MIB * MIB;
    return 0;
}

int parse_duration(const char *text, uint64_t *duration_ns)
{
    if (strcasecmp(text, "forever") == 0) {
        *duration_ns = FOREVER_NS;
        return 0;
    }
    long double number;
    const char *suffix = read_number(text, &number);
    for (size_t i = 0; suffix && i < COUNT_OF(time_units); i++)
        if (strcasecmp(suffix, time_units[i].suffix) == 0)
            return scale(number, time_units[i].factor, FOREVER_NS, duration_ns);
    return -EINVAL;
}

int parse_lifetime(const char *text, uint64_t *lifetime_ns)
{
    int error = parse_duration(strcasecmp(text, "off") == 0 ? "0" : text, lifetime_ns);
    if (!error && *lifetime_ns == FOREVER_NS)
        *lifetime_ns = 0;
    return error;
}

struct duration_text format_duration(uint64_t duration_ns)
{
    struct duration_text shown = {"forever"};
    if (duration_ns == 0 || duration_ns >= FOREVER_NS)
        return duration_ns ? shown : (struct duration_text){"0"};
    for (const struct unit *unit = time_units; *unit->suffix; unit++) {
        if (duration_ns % unit->factor != 0)
            continue;
        snprintf(shown.text, sizeof(shown.text), "%" PRIu64 "%s", duration_ns / unit->factor,
                 unit->suffix);
        return shown;
    }
    snprintf(shown.text, sizeof(shown.text), "%" PRIu64 ".%09" PRIu64 "s", duration_ns / SECOND_NS,
             duration_ns % SECOND_NS);
    return shown;
}
