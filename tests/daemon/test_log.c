/* Whatever a file is called, a message about it is one line of text. */
#include "tests.h"

#include <stdio.h>
#include <string.h>

#include "base/log.h"

#define PREFIX "cremafs: "

/* Returns the line without its prefix and its end. */
static const char *logged(const char *message)
{
    static char line[16384];
    FILE *terminal = stderr;

    stderr = fmemopen(line, sizeof(line), "w");
    log_line("%s", message);
    fclose(stderr);
    stderr = terminal;

    char *end = strchr(line, '\n');
    require(strncmp(line, PREFIX, strlen(PREFIX)) == 0 && end && !end[1]);
    *end = '\0';
    return line + strlen(PREFIX);
}

START_TEST(text_in_any_script_is_left_alone)
{
    const char *text = "100%s caf\u00e9\u00a0\u0800 \u65e5\u672c \ud7ff \U00010000 \U0001f600 ~";
    ck_assert_str_eq(logged(text), text);
}
END_TEST

START_TEST(control_characters_are_escaped)
{
    ck_assert_str_eq(logged("a\ncremafs: b\r\t"), "a\\x0acremafs: b\\x0d\\x09");
    ck_assert_str_eq(logged("\x1b[2J\x1f\x7f"), "\\x1b[2J\\x1f\\x7f");
    ck_assert_str_eq(logged("\\x0a"), "\\x5cx0a");
    ck_assert_str_eq(logged("\xe2\x80\xa8"), "\\xe2\\x80\\xa8");
    ck_assert_str_eq(logged("\xc2\x9bJ"), "\\xc2\\x9bJ");
}
END_TEST

START_TEST(bytes_that_are_not_utf8_are_escaped)
{
    ck_assert_str_eq(logged("caf\xe9."), "caf\\xe9.");
    ck_assert_str_eq(logged("\x80\xff"), "\\x80\\xff");
    ck_assert_str_eq(logged("\xc0\x8a"), "\\xc0\\x8a");
    ck_assert_str_eq(logged("\xe0\x80\x8a"), "\\xe0\\x80\\x8a");
    ck_assert_str_eq(logged("\xed\xa0\x80"), "\\xed\\xa0\\x80");
    ck_assert_str_eq(logged("\xf4\x90\x80\x80"), "\\xf4\\x90\\x80\\x80");
    ck_assert_str_eq(logged("\xf8\x88\x80\x80\x80"), "\\xf8\\x88\\x80\\x80\\x80");
    ck_assert_str_eq(logged("\xe6\x97\n"), "\\xe6\\x97\\x0a");
    ck_assert_str_eq(logged("\xf0\x9f\x98"), "\\xf0\\x9f\\x98");
}
END_TEST

START_TEST(a_long_message_is_cut_after_a_whole_escape)
{
    static char message[10000];

    memset(message, '\n', sizeof(message) - 1);
    const char *line = logged(message);
    ck_assert_uint_ge(strlen(line), 4000);
    for (; *line; line += strlen("\\x0a"))
        require(strncmp(line, "\\x0a", strlen("\\x0a")) == 0);
}
END_TEST

TCase *log_tests(void)
{
    TCase *tests = tcase_create("log");

    tcase_add_test(tests, text_in_any_script_is_left_alone);
    tcase_add_test(tests, control_characters_are_escaped);
    tcase_add_test(tests, bytes_that_are_not_utf8_are_escaped);
    tcase_add_test(tests, a_long_message_is_cut_after_a_whole_escape);
    return tests;
}
