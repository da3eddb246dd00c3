#include "open/tier_names.h"

#include <stdlib.h>

#include "meta/path.h"

/* The tiers' names are made from the filesystem that was there at the start. */
static bool find_path(const struct open_files *files, const struct node *node, struct path *path)
{
    assert_held(&files->tree->lock);
    return store_tiers(files->store) && !files->tree->replaced_ns &&
           S_ISREG(node->status.stat.st_mode) && path_make(files->tree, node, '\0', path) == 0;
}

void tier_name_file(struct contents *contents)
{
    struct path path;
    if (!find_path(contents->files, contents->node, &path))
        return;
    file_name_version(contents->file, path.text, path.bytes);
    free(path.text);
}

static bool name_node(const struct open_files *files, const struct node *node,
                      struct tier_name *name)
{
    struct path path;
    if (!find_path(files, node, &path))
        return false;
    tiers_name(store_tiers(files->store), path.text, path.bytes, &node->status, name);
    free(path.text);
    return true;
}

uint64_t tier_bytes_on_disk(const struct open_files *files, const struct node *node)
{
    struct tier_name name;
    if (!name_node(files, node, &name))
        return 0;
    uint64_t pages = tiers_pages_on_disk(store_tiers(files->store), &name);
    return min_u64(pages * store_config(files->store)->page_bytes, name.file_bytes);
}

void tier_forget_node(const struct open_files *files, const struct node *node)
{
    struct tier_name name;
    if (name_node(files, node, &name))
        tiers_forget(store_tiers(files->store), &name);
}

void tier_retire_node(const struct open_files *files, const struct node *node)
{
    struct tier_name name;
    if (name_node(files, node, &name))
        tiers_retire(store_tiers(files->store), &name, &node->status);
}
