/* The one table of our own mount options, from which parsing, errors and --help all come. */
#ifndef CREMAFS_DAEMON_OPTION_TABLE_H
#define CREMAFS_DAEMON_OPTION_TABLE_H

#include "base/spelling.h"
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
void option_offer_names(struct spelling *spelling);
int option_set(const struct option_spec *spec, struct options *options, const char *value);
/* The absolute path that it was set to; NULL for an option of another kind. */
const char *option_path(const struct option_spec *spec, const struct options *options);
void option_print_table(FILE *stream);

#endif
