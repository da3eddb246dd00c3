/* The rules file, as its writer hears of it: its faults, and what it says of given paths. */
#ifndef CREMAFS_DAEMON_RULES_FILE_H
#define CREMAFS_DAEMON_RULES_FILE_H

#include "rules/rules.h"

/* Returns a reference; or NULL, having logged why. May block. */
struct rules *rules_file_load(const char *path);
/* Logs FILE:LINE: CAUSE, and then `consequence`. */
void rules_file_complain(const char *path, const struct rules_error *error,
                         const char *consequence);
/* cremafs --check-rules. `paths` ends with NULL. Returns whether the file is good. */
bool rules_file_check(const char *path, char *const *paths);

#endif
