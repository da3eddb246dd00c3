/* The commands that control a running slowfs. */
#ifndef SLOWFS_COMMANDS_H
#define SLOWFS_COMMANDS_H

#include "slowfs.h"

extern const char commands_help[];

/* Runs one line, which it cuts up, and prints its output. Returns NULL, or what was wrong. */
const char *commands_run(struct slowfs *fs, char *line, FILE *out);

#endif
