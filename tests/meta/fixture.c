#include "fixture.h"

#include <stdio.h>
#include <stdlib.h>

#include "meta/invariants.h"
#include "meta/path.h"

struct tree *tree;
uint64_t now_ns;
unsigned forgotten_contents, freed_contents, renumberings;

static uint64_t read_clock(void)
{
    return now_ns;
}

static void on_forget(struct contents *contents)
{
    (void)contents;
    forgotten_contents++;
}

static void on_remove(struct contents *contents)
{
    (void)contents;
    ck_assert(lock_is_held(&tree->lock));
}

static void free_contents(void *context, struct node *node)
{
    (void)context, (void)node;
    ck_assert(!lock_is_held(&tree->lock));
    freed_contents++;
}

static void on_renumber(void *context, const struct node *node)
{
    (void)context;
    (void)node;
    renumberings++;
}

static void set_up(void)
{
    static struct tree storage;
    struct tree_config config = {.capacity_bytes = CAPACITY_BYTES,
                                 .ttl_ns = TTL_NS,
                                 .negative_ttl_ns = NEGATIVE_TTL_NS,
                                 .refresh_after_ns = REFRESH_NS,
                                 .now_ns = read_clock,
                                 .contents_bytes = CONTENTS_BYTES,
                                 .on_forget = on_forget,
                                 .on_remove = on_remove,
                                 .free_contents = free_contents,
                                 .on_renumber = on_renumber};
    now_ns = 100 * SECOND_NS;
    forgotten_contents = freed_contents = renumberings = 0;
    tree = &storage;
    struct status top = stat_now(S_IFDIR, 2);
    ck_assert_int_eq(tree_init(tree, &config, &top), 0);
    tree_lock(tree);
}

void assert_sound(void)
{
    const char *violation = tree_find_violation(tree);
    if (violation)
        ck_abort_msg("Broken invariant: %s", violation);
}

static void tear_down(void)
{
    assert_sound();
    tree_unlock(tree);
    tree_free(tree);
}

TCase *tree_case(const char *name)
{
    TCase *tests = tcase_create(name);
    tcase_add_checked_fixture(tests, set_up, tear_down);
    return tests;
}

struct status stat_now(mode_t type, ino_t inode)
{
    struct timespec time = {1000, 1};
    return (struct status){
        .stat = {.st_mode = type, .st_ino = inode, .st_nlink = 1, .st_mtim = time, .st_ctim = time},
        .traits = traits_of("ext4"),
        .asked_ns = ++now_ns};
}

struct node *add_status(struct node *parent, const char *name, const struct status *status)
{
    struct node *node = tree_add_node(tree, status);
    ck_assert_ptr_nonnull(node);
    tree_set_entry(tree, parent, name, node, status->asked_ns);
    node_put(tree, node);
    return node;
}

struct node *add(struct node *parent, const char *name, mode_t type)
{
    static ino_t inode = 1000;
    struct status status = stat_now(type, ++inode);
    return add_status(parent, name, &status);
}

void remove_name(struct node *parent, const char *name)
{
    tree_remove_entry(tree, tree_find_entry(tree, parent, name));
}

void offer(struct node *node, enum attribute_kind kind, const char *name, size_t size)
{
    struct attribute *attribute = attribute_create(kind, name, size, ++now_ns);
    tree_set_attribute(tree, node, attribute);
    attribute_put(attribute);
}

const char *path_of(const struct node *node)
{
    static char text[256];
    struct path path;
    if (path_make(tree, node, '/', &path) < 0)
        return NULL;
    snprintf(text, sizeof(text), "%s", path.text);
    free(path.text);
    return text;
}
