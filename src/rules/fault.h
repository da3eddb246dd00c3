#ifndef CREMAFS_RULES_FAULT_H
#define CREMAFS_RULES_FAULT_H

#include <errno.h>
#include <stdio.h>

#include "rules/rules.h"

/* Words a rules_error, whose line is already set, and gives -EINVAL. */
#define rules_fault(error, ...) (snprintf((error)->text, RULES_ERROR_BYTES, __VA_ARGS__), -EINVAL)

#endif
