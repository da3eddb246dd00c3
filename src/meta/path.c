#include "meta/path.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int path_make(const struct tree *tree, const struct node *node, char separator, struct path *path)
{
    assert_held(&tree->lock);
    *path = (struct path){0};
    for (const struct node *step = node; step != tree->root; path->name_count++) {
        const struct dentry *entry = node_first_name(step);
        if (!entry)
            return -ENOENT;
        path->bytes += strlen(entry->name) + 1;
        step = entry->parent;
    }
    path->text = calloc(1, path->bytes + 1);
    if (!path->text)
        return -ENOMEM;
    char *end = path->text + path->bytes;
    for (const struct node *step = node; step != tree->root; step = node_first_name(step)->parent) {
        const char *name = node_first_name(step)->name;
        if (step != node)
            end[-1] = separator;
        end -= strlen(name) + 1;
        memcpy(end, name, strlen(name)); // NOLINT(bugprone-not-null-terminated-result)
    }
    return 0;
}

char *path_below(const struct tree *tree, const struct node *node, const char *top)
{
    struct path below;
    char *path;
    if (path_make(tree, node, '/', &below) < 0)
        return NULL;
    if (asprintf(&path, "%s/%s", top, below.text) < 0)
        path = NULL;
    free(below.text);
    return path;
}
