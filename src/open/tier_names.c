#include "open/tier_names.h"

#include <stdio.h>
#include <stdlib.h>

#include "meta/path.h"
#include "meta/stamps.h"

/* As one more name, which no file can have. Frees the path if it fails. */
static bool append_folder_digest(const struct tree *tree, const struct node *node,
                                 struct path *path)
{
    uint32_t digest = node->contents ? page_set_folder_digest(file_pages(node->contents->file)) : 0;
    size_t room = sizeof("/ffffffff");

    digest = digest ? digest : node_folder_digest(tree, node);
    char *longer = digest & DIGEST_IS_PROVISIONAL ? NULL : realloc(path->text, path->bytes + room);
    if (!longer) {
        free(path->text);
        return false;
    }
    snprintf(longer + path->bytes, room, "/%08x", digest);
    path->text = longer;
    path->bytes += room;
    return true;
}

/* The tiers' names are made from the filesystem that was there at the start. */
static bool find_path(const struct open_files *files, const struct node *node, struct path *path)
{
    const struct tree *tree = files->tree;

    assert_held(&tree->lock);
    return store_tiers(files->store) && !tree->replaced_ns && S_ISREG(node->status.stat.st_mode) &&
           path_make(tree, node, '\0', path) == 0 &&
           (!node_has_fixed_stamp(tree, node) || append_folder_digest(tree, node, path));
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
