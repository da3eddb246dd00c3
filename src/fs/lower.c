#include "fs/lower.h"

#include <stdlib.h>

#include "fs/path.h"

struct saving {
    struct tree *tree;
    uint64_t deadline_ns;
};

int fs_open_tiers(struct fs *fs)
{
    return store_open_tiers(fs->store, fs->backing);
}

void lower_name_file(struct contents *contents)
{
    struct fs *fs = contents->fs;
    struct path path;
    if (!store_tiers(fs->store) || path_make(&fs->tree, contents->node, '\0', &path) < 0)
        return;
    file_name_version(contents->file, path.text, path.bytes);
    free(path.text);
}

static bool name_node(struct fs *fs, const struct node *node, struct tier_name *name)
{
    struct tiers *tiers = store_tiers(fs->store);
    struct path path;
    if (!tiers || !S_ISREG(node->status.stat.st_mode) ||
        path_make(&fs->tree, node, '\0', &path) < 0)
        return false;
    tiers_name(tiers, path.text, path.bytes, &node->status, name);
    free(path.text);
    return true;
}

uint64_t lower_bytes_on_disk(struct fs *fs, const struct node *node)
{
    struct tier_name name;
    if (!name_node(fs, node, &name))
        return 0;
    uint64_t pages = tiers_pages_on_disk(store_tiers(fs->store), &name);
    return min_u64(pages * fs->config.store.page_bytes, name.file_bytes);
}

void lower_forget(struct fs *fs, const struct node *node)
{
    struct tier_name name;
    if (name_node(fs, node, &name))
        tiers_forget(store_tiers(fs->store), &name);
}

void lower_retire(struct fs *fs, const struct node *node)
{
    struct tier_name name;
    if (name_node(fs, node, &name))
        tiers_retire(store_tiers(fs->store), &name, &node->status);
}

void fs_announce_stop(struct fs *fs)
{
    if (store_tiers(fs->store))
        tiers_announce_stop(store_tiers(fs->store));
}

static bool save_node(struct node *node, void *context)
{
    const struct saving *saving = context;
    struct file *file = node->contents ? node->contents->file : NULL;
    if (!file || !file_has_pages(file))
        return true;
    tree_unlock(saving->tree);
    bool may_go_on = file_save(file, saving->deadline_ns);
    tree_lock(saving->tree);
    return may_go_on;
}

void fs_save(struct fs *fs, uint64_t deadline_ns)
{
    struct tiers *tiers = store_tiers(fs->store);
    if (tiers_have(tiers, TIER_DISK)) {
        tree_lock(&fs->tree);
        tree_visit(&fs->tree, save_node, &(struct saving){&fs->tree, deadline_ns});
        tree_unlock(&fs->tree);
    }
    if (tiers)
        tiers_drain(tiers, deadline_ns);
}
