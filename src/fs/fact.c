#include "fs/fact.h"

#include <stdlib.h>
#include <string.h>

/* One fact may take this share of meta_size, and one node may hold this many. */
enum {
    LARGEST_SHARE = 4,
    MAX_FACTS = 16
};

static uint64_t fact_bytes(const struct fact *fact)
{
    return sizeof(*fact) + fact->size + strlen(fact->name) + ALLOCATION_OVERHEAD_BYTES;
}

struct fact *fact_create(enum fact_kind kind, const char *name, size_t size, uint64_t asked_ns)
{
    size_t name_bytes = strlen(name) + 1;
    struct fact *fact = malloc(sizeof(*fact) + size + 1 + name_bytes);
    if (!fact)
        return NULL;
    *fact = (struct fact){.references = 1, .kind = kind, .checked_ns = asked_ns, .size = size};
    fact->data[size] = '\0';
    fact->name = memcpy(fact->data + size + 1, name, name_bytes);
    return fact;
}

void fact_put(struct fact *fact)
{
    if (fact && --fact->references == 0)
        free(fact);
}

static bool is_about(const struct fact *fact, enum fact_kind kind, const char *name)
{
    return fact->kind == kind && strcmp(fact->name, name) == 0;
}

static struct fact *search(const struct node *node, enum fact_kind kind, const char *name)
{
    struct fact *fact = node->facts;
    while (fact && !is_about(fact, kind, name))
        fact = fact->next;
    return fact;
}

struct fact *fact_peek(const struct fs *fs, const struct node *node, enum fact_kind kind,
                       const char *name)
{
    struct fact *fact = search(node, kind, name);
    bool holds = fact && fact->checked_ns > node->facts_from_ns &&
                 freshness(fs, node, fact->checked_ns) != EXPIRED;
    return holds ? fact : NULL;
}

struct fact *fact_find_expired(struct fs *fs, const struct node *node, enum fact_kind kind,
                               const char *name)
{
    tree_lock(&fs->tree);
    struct fact *fact = search(node, kind, name);
    if (fact)
        fact->references++;
    tree_unlock(&fs->tree);
    return fact;
}

static void unlink_fact(struct tree *tree, struct fact **at)
{
    struct fact *fact = *at;
    *at = fact->next;
    tree->used_bytes -= fact_bytes(fact);
    fact_put(fact);
}

void fact_remember(struct fs *fs, struct node *node, struct fact *fact)
{
    struct tree *tree = &fs->tree;
    if (fact_bytes(fact) > fs->config.meta_bytes / LARGEST_SHARE)
        return;
    tree_lock(tree);
    const struct fact *known = search(node, fact->kind, fact->name);
    if (fact->checked_ns > max_u64(node->facts_from_ns, known ? known->checked_ns : 0)) {
        unsigned kept = 1;
        for (struct fact **at = &node->facts; *at;) {
            if (is_about(*at, fact->kind, fact->name) || ++kept > MAX_FACTS)
                unlink_fact(tree, at);
            else
                at = &(*at)->next;
        }
        fact->references++;
        fact->next = node->facts;
        node->facts = fact;
        tree->used_bytes += fact_bytes(fact);
    }
    tree_unlock(tree);
}

void facts_drop(struct tree *tree, struct node *node)
{
    while (node->facts)
        unlink_fact(tree, &node->facts);
}

bool facts_may_show_capability(const struct node *node)
{
    const struct fact *value = search(node, FACT_XATTR, "security.capability");
    return (value && !value->error) || search(node, FACT_XATTR_NAMES, "");
}

void facts_free(struct fact *facts)
{
    for (struct fact *next; facts; facts = next) {
        next = facts->next;
        fact_put(facts);
    }
}
