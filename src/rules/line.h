/* One line of a rules file: a pattern, then settings, then perhaps a comment. */
#ifndef CREMAFS_RULES_LINE_H
#define CREMAFS_RULES_LINE_H

#include <errno.h>
#include <stdio.h>

#include "rules/pattern.h"
#include "rules/rules.h"

/* Sets the text of a rules_error, and gives -EINVAL. */
#define rules_fault(error, ...) (snprintf((error)->text, RULES_ERROR_BYTES, __VA_ARGS__), -EINVAL)

struct path_rule {
    struct pattern *pattern; /* NULL for a line without a rule */
    struct rule_settings settings;
};

/* May overwrite `line`. Leaves the error's line number to the caller. */
int line_parse(char *line, struct path_rule *rule, struct rules_error *error);

#endif
