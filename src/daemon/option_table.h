/* The one table of our own mount options, from which parsing, errors and --help all come. */
#ifndef CREMAFS_DAEMON_OPTION_TABLE_H
#define CREMAFS_DAEMON_OPTION_TABLE_H

#include "daemon/options.h"

struct option_spec {
    const char *name;
    const char *shown_default; /* NULL for a switch */
    const char *help;
    const char *accepts;
    /* `value` is NULL for a bare name, and `field` is at `offset` in the options. */
    int (*set)(struct options *options, const char *value, void *field);
    size_t offset;
};

const struct option_spec *option_find(const char *name);
/* The option that a misspelt name most likely meant, or NULL. */
const struct option_spec *option_nearest(const char *name);
int option_set(const struct option_spec *spec, struct options *options, const char *value);
void option_print_table(FILE *stream);

#endif
