/* One line of a rules file: a pattern, then settings, then perhaps a comment. */
#ifndef CREMAFS_RULES_LINE_H
#define CREMAFS_RULES_LINE_H

#include "rules/pattern.h"
#include "rules/rules.h"

struct rule {
    struct pattern *pattern; /* NULL for a line without a rule */
    struct rule_settings settings;
};

/* May overwrite `line`. Leaves the error's line number to the caller. */
int line_parse(char *line, struct rule *rule, struct rules_error *error);

#endif
