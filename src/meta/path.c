#include "meta/path.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#define NOT_A_NODE (1U << 31) /* no node's index has this bit */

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

static const struct node *folder_of(const struct node *node)
{
    const struct dentry *name = node_first_name(node);
    return name ? name->parent : NULL;
}

static struct quota_path path_in(const struct node *folder, uint32_t leaf)
{
    struct quota_path path = {.leaf = leaf};
    unsigned depth = 0;

    for (const struct node *step = folder; step && step->id != ROOT_ID; step = folder_of(step))
        depth++;
    for (const struct node *step = folder; depth > 0; step = folder_of(step), depth--)
        if (depth < QUOTA_DEPTH || step == folder)
            path.folders[min_u64(depth, QUOTA_DEPTH) - 1] = quota_id(step->id);
    return path;
}

struct quota_path path_for_quota(const struct node *node)
{
    return path_in(folder_of(node), quota_id(node->id));
}

struct quota_path path_of_name_for_quota(const struct node *folder, const char *name)
{
    return path_in(folder, XXH3_64bits_withSeed(name, strlen(name), folder->id) | NOT_A_NODE);
}
