#include "format.h"

#include <inttypes.h>
#include <string.h>

#include "base/units.h"
#include "console.h"

const char *format_size(uint64_t bytes, char *out)
{
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
    double amount = (double)bytes;
    size_t power = 0;

    for (; amount >= 1023.5; power++)
        amount /= 1024;
    snprintf(out, FORMAT_BYTES, "%.*f %s", power > 0 && amount < 99.95, amount, units[power]);
    return out;
}

const char *format_number(uint64_t count, char *out)
{
    char digits[FORMAT_BYTES];
    int left = snprintf(digits, sizeof(digits), "%" PRIu64, count);
    char *end = out;

    for (const char *digit = digits; left > 0; digit++) {
        *end++ = *digit;
        if (--left > 0 && left % 3 == 0)
            *end++ = ',';
    }
    *end = '\0';
    return out;
}

const char *format_files(uint64_t count, char *out)
{
    size_t length = strlen(format_number(count, out));

    snprintf(out + length, FORMAT_BYTES - length, " file%s", count == 1 ? "" : "s");
    return out;
}

const char *format_time(uint64_t duration_ns, char *out)
{
    unsigned seconds = duration_ns / SECOND_NS;
    unsigned minutes = seconds / 60;
    unsigned hours = minutes / 60;

    if (duration_ns > 0 && duration_ns < MILLISECOND_NS)
        snprintf(out, FORMAT_BYTES, "%u us", (unsigned)(duration_ns / MICROSECOND_NS));
    else if (duration_ns > 0 && seconds == 0)
        snprintf(out, FORMAT_BYTES, "%.*f ms", duration_ns < 100 * MILLISECOND_NS,
                 (double)duration_ns / MILLISECOND_NS);
    else if (minutes == 0)
        snprintf(out, FORMAT_BYTES, "%.*f s", duration_ns % SECOND_NS != 0,
                 (double)duration_ns / SECOND_NS);
    else if (hours == 0)
        snprintf(out, FORMAT_BYTES, "%u min %u s", minutes, seconds % 60);
    else if (hours < 24)
        snprintf(out, FORMAT_BYTES, "%u h %u min", hours, minutes % 60);
    else
        snprintf(out, FORMAT_BYTES, "%u d %u h", hours / 24, hours % 24);
    return out;
}

unsigned share_in_steps(uint64_t part, uint64_t whole, unsigned steps)
{
    if (part == 0 || whole == 0 || steps == 0)
        return 0;
    if (part >= whole)
        return steps;
    uint64_t halves = (uint64_t)((double)part / (double)whole * 2 * steps);
    return max_u64(1, min_u64((halves + 1) / 2, steps - 1));
}

const char *format_percent(uint64_t part, uint64_t whole, char *out)
{
    unsigned tenths = share_in_steps(part, whole, 1000);

    if (whole == 0)
        return "-";
    snprintf(out, FORMAT_BYTES, "%u.%u%%", tenths / 10, tenths % 10);
    return out;
}

const char *format_bar(uint64_t part, uint64_t whole, unsigned columns, char *out)
{
    const char *full = console_is_utf8() ? "█" : "#";
    const char *empty = console_is_utf8() ? "·" : ".";
    unsigned filled = share_in_steps(part, whole, columns);
    char *end = out;

    for (unsigned i = 0; i < columns && i < WIDEST_BAR; i++)
        end = stpcpy(end, i < filled ? full : empty);
    return out;
}
