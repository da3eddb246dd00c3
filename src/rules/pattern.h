/*
 * Path patterns, after those of .gitignore.
 *
 * A pattern is a row of steps, each of which matches one name by the shell's wildcards, or any
 * number of names. It matches a path if it matches the path's beginning, so what holds for a folder
 * holds for all below it.
 */
#ifndef CREMAFS_RULES_PATTERN_H
#define CREMAFS_RULES_PATTERN_H

#include <stdbool.h>

struct pattern;

/* Gives a pattern to be freed with free(). On -EINVAL, `fault` says what is wrong. */
int pattern_compile(const char *text, bool ignores_case, struct pattern **pattern,
                    const char **fault);
bool pattern_matches(const struct pattern *pattern, const char *path);

#endif
