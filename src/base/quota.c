#include "base/quota.h"

#include <stdlib.h>

#include "base/list.h"
#include "base/mix.h"
#include "base/units.h"

enum {
    LEAF_SHARE = 32
};

struct quota_holder {
    struct index_link link; /* its hash is its key, since mix is one to one */
    unsigned held;
};

int quota_init(struct quota *quota, unsigned slot_count)
{
    quota->slot_count = slot_count;
    return index_init(&quota->holders);
}

void quota_free(struct quota *quota)
{
    index_free(&quota->holders);
}

/* Level 0 is the leaf, and the others are the folders by their depth. Gives 0 past the end. */
static uint32_t id_at(const struct quota_path *path, unsigned level)
{
    return level == 0 ? path->leaf : level <= QUOTA_DEPTH ? path->folders[level - 1] : 0;
}

static uint64_t key_at(const struct quota_path *path, unsigned level)
{
    return mix((uint64_t)level << 32 | id_at(path, level));
}

static struct quota_holder *find(const struct quota *quota, uint64_t key)
{
    struct index_link *link = index_chain(&quota->holders, key);
    while (link && link->hash != key)
        link = link->next;
    return link ? container_of(link, struct quota_holder, link) : NULL;
}

bool quota_allows(const struct quota *quota, const struct quota_path *path)
{
    for (unsigned level = 0; id_at(path, level); level++) {
        const struct quota_holder *holder = find(quota, key_at(path, level));
        if (holder && holder->held >= quota->slot_count / (level ? level + 1 : LEAF_SHARE))
            return false;
    }
    return true;
}

static void release_levels(struct quota *quota, const struct quota_path *path, unsigned end)
{
    for (unsigned level = 0; level < end && id_at(path, level); level++) {
        struct quota_holder *holder = find(quota, key_at(path, level));
        if (--holder->held > 0)
            continue;
        index_remove(&quota->holders, &holder->link);
        free(holder);
    }
}

bool quota_charge(struct quota *quota, const struct quota_path *path)
{
    for (unsigned level = 0; id_at(path, level); level++) {
        struct quota_holder *holder = find(quota, key_at(path, level));
        if (!holder && (holder = calloc(1, sizeof(*holder))))
            index_add(&quota->holders, &holder->link, key_at(path, level));
        if (!holder) {
            release_levels(quota, path, level);
            return false;
        }
        holder->held++;
    }
    return true;
}

void quota_release(struct quota *quota, const struct quota_path *path)
{
    release_levels(quota, path, QUOTA_DEPTH + 1);
}

bool quota_path_has_folder(const struct quota_path *path, uint32_t id)
{
    for (unsigned level = 1; id_at(path, level); level++)
        if (id_at(path, level) == id)
            return true;
    return false;
}
