/* The file of paths that --from names. */
#ifndef CREMACTL_PATH_LIST_H
#define CREMACTL_PATH_LIST_H

#include <stdbool.h>

/* Calls `take` for each path until it gives false. Returns false then, or after complaining. */
bool path_list_read(const char *list_path, bool has_nuls,
                    bool (*take)(void *context, const char *path), void *context);
/*
 * A name may hold spaces, quotes or a '#', so a line is first tried as it is. For one that names
 * nothing, this gives what is left without the spaces and quotes around it; "" for a comment.
 */
char *path_list_tidy(char *line);

#endif
