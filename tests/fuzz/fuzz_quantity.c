/*
 * Sizes, shares and durations. A text is taken exactly if it fits the documented grammar and limit,
 * and gives the value that whole-number arithmetic gives.
 */
#include "fuzz.h"

#include <ctype.h>
#include <errno.h>
#include <strings.h>

#include "base/quantity.h"
#include "base/units.h"

#define WHOLE_BYTES (7919 * MIB + 1)
#define SPELLINGS(letter, factor)           \
    {letter, factor}, {letter "B", factor}, \
    {                                       \
        letter "iB", factor                 \
    }

struct unit {
    const char *name;
    uint64_t factor;
};

/* Returns 0 if what follows the number is not one of the units. */
static uint64_t factor_of(const char *text, const struct unit *units)
{
    size_t digits = 0, points = 0;

    for (; isdigit((unsigned char)*text) || *text == '.'; text++)
        ++*(*text == '.' ? &points : &digits);
    text += strspn(text, " ");
    while (units->name && strcasecmp(text, units->name) != 0)
        units++;
    return digits > 0 && points <= 1 ? units->factor : 0;
}

/* The number times `factor`, rounded down; UINT64_MAX if that is too much. */
static uint64_t product_of(const char *text, uint64_t factor)
{
    uint64_t whole = 0, fraction = 0;

    for (; isdigit((unsigned char)*text); text++)
        if (__builtin_mul_overflow(whole, 10, &whole) ||
            __builtin_add_overflow(whole, (*text - '0') * factor, &whole))
            return UINT64_MAX;
    for (size_t i = *text == '.' ? strspn(text + 1, "0123456789") : 0; i > 0; i--)
        fraction = (fraction + (text[i] - '0') * factor) / 10;
    return __builtin_add_overflow(whole, fraction, &whole) ? UINT64_MAX : whole;
}

static void check(int (*parse)(const char *, uint64_t *), const char *text,
                  const struct unit *units, uint64_t limit)
{
    uint64_t factor = factor_of(text, units);
    uint64_t expected = product_of(text, factor);
    uint64_t value;
    int error = parse(text, &value);

    if (!factor)
        require(error == -EINVAL);
    else if (error)
        require(error == -ERANGE && expected >= limit);
    else
        require(value <= limit && (value == expected || value - 1 == expected));
}

static int parse_share_of_whole(const char *text, uint64_t *bytes)
{
    return parse_share(text, WHOLE_BYTES, bytes);
}

static void check_percentage(const char *text)
{
    uint64_t expected = product_of(text, WHOLE_BYTES) / 100;
    uint64_t bytes;

    if (parse_share_of_whole(text, &bytes) < 0)
        require(expected >= WHOLE_BYTES);
    else
        require(bytes % MIB == 0 && bytes <= WHOLE_BYTES && expected + 1 - bytes <= MIB);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct unit percent[] = {{"%", 1}, {0}};
    static const struct unit sizes[] = {
        {"", 1},
        {"B", 1},
        SPELLINGS("K", KIB),
        SPELLINGS("M", MIB),
        SPELLINGS("G", MIB << 10),
        SPELLINGS("T", MIB << 20),
        {0},
    };
    static const struct unit durations[] = {
        {"ms", 1000000},
        {"", 1000000000},
        {"s", 1000000000},
        {"m", 60000000000},
        {"h", 3600000000000},
        {"d", 86400000000000},
        {0},
    };
    char *text = copy_text(data, size);

    check(parse_size, text, sizes, MAX_SIZE_BYTES);
    if (factor_of(text, percent))
        check_percentage(text);
    else
        check(parse_share_of_whole, text, sizes, MAX_SIZE_BYTES);
    if (strcasecmp(text, "forever") != 0)
        check(parse_duration, text, durations, FOREVER_NS);
    free(text);
    return 0;
}
