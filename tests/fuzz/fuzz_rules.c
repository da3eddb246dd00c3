/*
 * A rules file, after a first line that is a path. A refusal has a whole reason. Settings that are
 * taken are within their limits, and a pin or nocache never goes with the other. What is given for
 * a folder is given for a file in it.
 */
#include "fuzz.h"

#include "base/units.h"
#include "rules/rules.h"

static void check_settings(const struct rules *rules, const char *path)
{
    char *inner;
    struct rule_settings settings = rules_match(rules, path);

    require(!(settings.given & ~rules_given(rules)) && !(settings.pin && settings.nocache));
    require(settings.ttl_ns <= FOREVER_NS && settings.expire_after_write_ns < FOREVER_NS);
    require(asprintf(&inner, "%s/file", path) > 0);
    require(!(settings.given & ~rules_match(rules, inner).given));
    free(inner);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const uint8_t *end = memchr(data, '\n', size);
    if (!end)
        return 0;
    char *path = copy_text(data, end - data);
    size_t file_size = size - (end + 1 - data);
    struct rules *rules = NULL;
    struct rules_error error;

    int result = rules_parse(end + 1, file_size, &rules, &error);
    require((result == 0) == (rules != NULL) && (result == 0) == !error.text[0]);
    require(strlen(error.text) < RULES_ERROR_BYTES - 1 && error.line <= file_size + 1);
    check_settings(rules, path);
    rules_put(rules);
    free(path);
    return 0;
}
