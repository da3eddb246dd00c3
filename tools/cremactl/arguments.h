/* The command line, and the help that describes it. */
#ifndef CREMACTL_ARGUMENTS_H
#define CREMACTL_ARGUMENTS_H

#include "commands.h"

/* Returns false after saying what is wrong. After --help or --version, `run` prints that. */
bool arguments_parse(int count, char **words, struct request *request);

#endif
