/* Rules files: what patterns match, how settings combine, and how faults are named. */
#include "tests.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "rules/rules.h"

#define BYTES(literal) literal, sizeof(literal) - 1

static struct rules *rules;
static struct rules_error error;

static void drop_rules(void)
{
    rules_put(rules);
    rules = NULL;
}

static int parse(const char *bytes, size_t size)
{
    drop_rules();
    return rules_parse(bytes, size, &rules, &error);
}

static void use(const char *text)
{
    ck_assert_msg(parse(text, strlen(text)) == 0, "%s: line %u: %s", text, error.line, error.text);
}

static void expect_fault(int result, unsigned line, const char *words)
{
    ck_assert_msg(result < 0 && !rules && error.line == line && strstr(error.text, words),
                  "wanted \"%s\" in line %u, got \"%s\" in %u", words, line, error.text,
                  error.line);
}

/* Paths are parted by '|'. */
static const struct {
    const char *pattern, *matches, *others;
} patterns[] = {
    {"/", "|a|a/b", NULL},
    {"*", "a|.hidden|a/b", ""},
    {"/data", "data|data/a/b|/data/", "|database|x/data|Data|dat"},
    {"data", "data|x/data|x/data/y", "xdata|x/datax"},
    {"data/", "data|x/data/y", "datax"},
    {"a/b", "a/b|a/b/c|a//b", "a|x/a/b|a/x/b"},
    {"./a//./b/", "a/b", "x/a/b"},
    {"*.log", "a.log|.log|x/y/a.log|a.log/z", "a.logs|alog|a.LOG"},
    {"/*.log", "a.log", "x/a.log"},
    {"/a/*/c", "a/b/c", "a/c|a/b/b/c"},
    {"/a/**", "a|a/b/c", "b/a"},
    {"/a/**/c", "a/c|a/b/c|a/c/c|a/b/b/c/d", "a|a/b|x/a/c"},
    {"**/a/b", "a/b|a/a/b|x/a/x/a/b", "a/x/b"},
    {"/**/a/**/b/c", "a/b/b/c|x/a/b/x/b/c", "b/c/a|a/b/x/c"},
    {"part-?[0-9][!a]", "part-x1b", "part-x1a|part-1b|part-xxb"},
    {"[[:digit:]]x", "1x", "ax|]x"},
    {"[]]x", "]x", "x"},
    {"\"/My Data/a#b\"", "My Data/a#b", "My"},
    {"'it \"is\"'", "it \"is\"", "it"},
    {"My\\ Data", "My Data", "My\\ Data"},
    {"\\#a\\*\\{", "#a*{", "#ab{"},
    {"*.JPG ignore_case", "a.jpg|a.JPG", "a.jpeg"},
    {"/Doc?/x ignore_case", "docs/X", "doc/x"},
    {"/caf\u00e9*", "caf\u00e9s", "cafes"},
};

static void expect_paths(const char *pattern, const char *paths, bool should_match)
{
    char *list = paths ? strdup(paths) : NULL;
    for (char *rest = list, *path; (path = strsep(&rest, "|"));)
        ck_assert_msg(rules_match(rules, path).pin == should_match, "%s and '%s'", pattern, path);
    free(list);
}

START_TEST(patterns_match_what_the_manual_says)
{
    for (size_t i = 0; i < COUNT_OF(patterns); i++) {
        char line[64];
        snprintf(line, sizeof(line), "%s pin", patterns[i].pattern);
        use(line);
        expect_paths(line, patterns[i].matches, true);
        expect_paths(line, patterns[i].others, false);
    }
}
END_TEST

START_TEST(each_setting_comes_from_the_last_rule_that_gives_it)
{
    use("/ ttl=1h expire_after_write=2m\n/a ttl=forever expire_after_access=3\n"
        "*.x expire_after_write=off\n");
    struct rule_settings top = rules_match(rules, "b");
    struct rule_settings deep = rules_match(rules, "a/b.x");
    ck_assert_uint_eq(top.given, RULE_TTL | RULE_EXPIRE_AFTER_WRITE);
    ck_assert(top.ttl_ns == 3600 * SECOND_NS && top.expire_after_write_ns == 120 * SECOND_NS);
    ck_assert_uint_eq(deep.given, RULE_TTL | RULE_EXPIRE_AFTER_WRITE | RULE_EXPIRE_AFTER_ACCESS);
    ck_assert(deep.ttl_ns == FOREVER_NS && deep.expire_after_write_ns == 0);
    ck_assert_uint_eq(deep.expire_after_access_ns, 3 * SECOND_NS);
    ck_assert_uint_eq(rules_given(rules), deep.given);
}
END_TEST

START_TEST(pin_and_nocache_undo_each_other)
{
    use("/a pin\n/a/b nocache\n/a/b/c pin\n/a/b/d cache\n/a/e pin=no");
    ck_assert(rules_match(rules, "a/b").nocache && !rules_match(rules, "a/b").pin);
    ck_assert(rules_match(rules, "a/b/c").pin && !rules_match(rules, "a/b/c").nocache);
    ck_assert(!rules_match(rules, "a/b/d").nocache && !rules_match(rules, "a/e").pin);
}
END_TEST

START_TEST(no_rules_set_nothing)
{
    ck_assert_uint_eq(rules_match(NULL, "a").given, 0);
    use("");
    use("\n  # caf\xe9, in a comment\n");
    ck_assert(rules_count(rules) == 0 && rules_match(rules, "a").given == 0);
}
END_TEST

static const struct {
    const char *bytes;
    size_t size;
} spellings[] = {
    {BYTES("b cache\na ttl=5m pin\n")},
    {BYTES("\xef\xbb\xbf"
           "b cache\r\n\r\na ttl=5m pin\r\n")},
    {BYTES("b cache\r\xef\xbb\xbf"
           "a ttl=5m pin")},
    {BYTES("b NoCache=OFF\n \t a\tTTL = 5 M , Pin = Yes  # why\n")},
    {BYTES("b cache\na\u00a0ttl=300,pin,#why")},
    {BYTES("\xff\xfe"
           "b\0 \0c\0a\0c\0h\0e\0\n\0a\0 \0t\0t\0l\0=\0"
           "5\0m\0 \0p\0i\0n\0")},
};

START_TEST(the_way_a_file_was_saved_or_typed_makes_no_difference)
{
    for (size_t i = 0; i < COUNT_OF(spellings); i++) {
        ck_assert_msg(parse(spellings[i].bytes, spellings[i].size) == 0, "%zu: %s", i, error.text);
        struct rule_settings settings = rules_match(rules, "a");
        ck_assert(settings.pin && settings.ttl_ns == 300 * SECOND_NS);
        ck_assert(rules_count(rules) == 2 && rules_match(rules, "b").given == RULE_NOCACHE);
    }
}
END_TEST

static const struct {
    const char *line, *words;
} faults[] = {
    {"/a", "a pattern and then settings"},
    {"/a tll=1", "unknown setting 'tll'; did you mean 'ttl'?"},
    {"/My Documents pin", "double quotes"},
    {"/a ttl=soon", "bad setting 'ttl=soon'; ttl takes a duration"},
    {"/a ttl=1 5", "unknown setting '5'"},
    {"/a ttl=1,5s", "unknown setting '5s'"},
    {"/a ttl", "bad setting 'ttl'"},
    {"/a expire_after_write=", "or off"},
    {"/a pin=maybe", "yes or no"},
    {"/a pin nocache", "exclude each other"},
    {"\"/a pin", "not closed"},
    {"\"\" pin", "empty"},
    {"\u201c/a\u201d pin", "curly"},
    {"/caf\xe9 pin", "not UTF-8"},
    {"../a pin", "'..'"},
    {"data\\logs pin", "separate folders with /"},
    {"*.{a,b} pin", "braces"},
    {"!*.a pin", "does not negate"},
    {"/a/**.bin pin", "must stand alone"},
    {"/a[b pin", "not closed"},
    {"/[\u00e9] pin", "ASCII"},
};

START_TEST(a_fault_is_named_with_its_line)
{
    for (size_t i = 0; i < COUNT_OF(faults); i++) {
        char text[128];
        int size = snprintf(text, sizeof(text), "/ok pin\r\n\r\n%s\r\n/b ttl=x", faults[i].line);
        expect_fault(parse(text, size), 3, faults[i].words);
    }
    expect_fault(parse(BYTES("a pin\nb\0 pin")), 2, "NUL");
    expect_fault(parse(BYTES("\xff\xfe\x00\xd8\x20")), 0, "broken UTF-16LE");
    out_of_memory = true;
    int result = parse(BYTES("a pin"));
    out_of_memory = false;
    expect_fault(result, 0, "memory");
}
END_TEST

START_TEST(each_limit_is_reached_and_not_passed)
{
    static char text[RULES_MAX_FILE_BYTES + 1];
    char *end = text;

    memset(text, '#', sizeof(text));
    ck_assert_int_eq(parse(text, RULES_MAX_FILE_BYTES), 0);
    expect_fault(parse(text, sizeof(text)), 0, "larger than 1 MiB");

    memset(text, 'a', RULES_MAX_PATTERN_BYTES + 1);
    stpcpy(text + RULES_MAX_PATTERN_BYTES + 1, " pin");
    use(text + 1);
    expect_fault(parse(text, strlen(text)), 1, "longer than 1024 bytes");

    for (int i = 0; i <= RULES_MAX_COUNT; i++)
        end = stpcpy(end, "a pin\n");
    use(text + strlen("a pin\n"));
    expect_fault(parse(text, strlen(text)), RULES_MAX_COUNT + 1, "more than 1000 rules");
}
END_TEST

/* A matcher that tried every way would outlast the test's time limit by years. */
START_TEST(many_wildcards_do_not_make_matching_explode)
{
    char text[1024], path[4096];
    char *end = text;

    for (int i = 0; i < 40; i++)
        end = stpcpy(end, "/**/a*");
    end = stpcpy(end, "/b pin\n");
    for (int i = 0; i < 40; i++)
        end = stpcpy(end, "*a");
    stpcpy(end, "*[b] pin");
    use(text);
    for (size_t i = 0; i < sizeof(path); i++)
        path[i] = i > 250 && i % 2 ? '/' : 'a';
    path[sizeof(path) - 1] = '\0';
    ck_assert_uint_eq(rules_match(rules, path).given, 0);
}
END_TEST

TCase *rule_tests(void)
{
    TCase *tests = tcase_create("rules");

    tcase_add_checked_fixture(tests, NULL, drop_rules);
    tcase_add_test(tests, patterns_match_what_the_manual_says);
    tcase_add_test(tests, each_setting_comes_from_the_last_rule_that_gives_it);
    tcase_add_test(tests, pin_and_nocache_undo_each_other);
    tcase_add_test(tests, no_rules_set_nothing);
    tcase_add_test(tests, the_way_a_file_was_saved_or_typed_makes_no_difference);
    tcase_add_test(tests, a_fault_is_named_with_its_line);
    tcase_add_test(tests, each_limit_is_reached_and_not_passed);
    tcase_add_test(tests, many_wildcards_do_not_make_matching_explode);
    return tests;
}
