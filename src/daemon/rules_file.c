#include "daemon/rules_file.h"

#include <limits.h>

#include "base/log.h"
#include "base/quantity.h"
#include "base/text.h"

struct rules *rules_file_load(const char *path)
{
    struct rules *rules = NULL;
    struct rules_error error;
    if (rules_read(path, &rules, &error) < 0)
        rules_file_complain(path, &error, "");
    return rules;
}

void rules_file_complain(const char *path, const struct rules_error *error, const char *consequence)
{
    if (error->line)
        log_error("%s:%u: %s%s", path, error->line, error->text, consequence);
    else
        log_error("cannot use the rules in %s: %s%s", path, error->text, consequence);
}

static void print_lifetime(const char *name, uint64_t lifetime_ns)
{
    printf(" %s=%s", name, lifetime_ns ? format_duration(lifetime_ns).text : "off");
}

static void print_settings(const char *path, struct rule_settings settings)
{
    char shown[PATH_MAX * TEXT_ESCAPE_BYTES];

    printf("%s:", text_escape(path, shown, sizeof(shown)));
    if (settings.given & RULE_TTL)
        printf(" ttl=%s", format_duration(settings.ttl_ns).text);
    if (settings.given & RULE_EXPIRE_AFTER_WRITE)
        print_lifetime("expire_after_write", settings.expire_after_write_ns);
    if (settings.given & RULE_EXPIRE_AFTER_ACCESS)
        print_lifetime("expire_after_access", settings.expire_after_access_ns);
    if (settings.given & RULE_PIN)
        fputs(settings.pin ? " pin" : " pin=no", stdout);
    if (settings.given & RULE_NOCACHE)
        fputs(settings.nocache ? " nocache" : " cache", stdout);
    puts(settings.given ? "" : " no rule");
}

bool rules_file_check(const char *path, char *const *paths)
{
    struct rules *rules = rules_file_load(path);
    if (!rules)
        return false;
    if (!*paths)
        printf("%zu rule%s\n", rules_count(rules), rules_count(rules) == 1 ? "" : "s");
    for (; *paths; paths++) {
        bool has_dot = (*paths)[0] == '.' && (!(*paths)[1] || (*paths)[1] == '/');
        print_settings(*paths, rules_match(rules, *paths + has_dot));
    }
    rules_put(rules);
    return true;
}
