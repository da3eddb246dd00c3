/* Seeded random work on a few names. The tree stays sound, and is empty once all is let go. */
#include <stdlib.h>

#include "fixture.h"
#include "meta/identity.h"

enum {
    SEEDS = 8,
    STEPS = 4000,
    HELD = 12,
    INODES = 30
};

static const char *const names[] = {"a", "A", "b", "c"};
static struct node *held[HELD]; /* each with a reference */
static unsigned seed;

static unsigned roll(unsigned sides)
{
    return (unsigned)rand_r(&seed) / 256 % sides;
}

static void hold(unsigned slot, struct node *node)
{
    node_put(tree, held[slot]);
    held[slot] = node;
}

static void name_node(struct node *parent, const char *name, struct node *node)
{
    bool would_loop = node && node_is_above(node, parent);
    tree_set_entry(tree, parent, name, node, now_ns);
    ck_assert_ptr_eq(tree_find_entry(tree, parent, name)->node, would_loop ? NULL : node);
}

static void step(void)
{
    unsigned slot = roll(HELD);
    struct node *node = held[slot], *parent = held[roll(HELD)];
    if (!parent || !S_ISDIR(parent->status.stat.st_mode))
        parent = tree->root;
    const char *name = names[roll(COUNT_OF(names))];
    struct dentry *entry = tree_find_entry(tree, parent, name);
    mode_t type = roll(2) ? S_IFDIR : S_IFREG;
    struct status status = stat_now(node ? node->status.stat.st_mode : type, roll(INODES));

    if (!node) {
        hold(slot, entry && entry->node ? node_get(entry->node) : tree_add_node(tree, &status));
        return;
    }
    switch (roll(11)) {
    case 0:
    case 1:
        name_node(parent, name, roll(5) ? node : NULL);
        break;
    case 2:
        if (entry)
            tree_remove_entry(tree, entry);
        break;
    case 3:
        hold(slot, NULL);
        break;
    case 4:
        node->lookups++;
        break;
    case 5:
        if (node_first_name(node))
            node_first_name(node)->is_leaving = true;
        tree_forget(tree, node, 1 + roll(2));
        break;
    case 6:
        offer(node, ATTRIBUTE_XATTR, name, roll(100));
        break;
    case 7:
        (node->changes ? node_end_change
                       : node_begin_change)(tree, node, roll(2) ? CHANGES_DATA : CHANGES_ANYTHING);
        break;
    case 8:
        if (!node_outdates(node, &status))
            node_take_status(tree, node, &status);
        break;
    case 9:
        if (S_ISREG(status.stat.st_mode))
            hold(slot, tree_supersede(tree, node, &status));
        else
            node_distrust_path(node);
        break;
    default:
        now_ns += roll(3) * SECOND_NS;
        if (roll(20) == 0)
            tree_note_remount(tree, roll(2));
        tree_unlock(tree);
        tree_lock(tree);
    }
}

static bool forget(struct node *node, void *context)
{
    (void)context;
    tree_forget(tree, node, UINT64_MAX);
    return true;
}

START_TEST(random_work_leaves_the_tree_sound_and_leaks_nothing)
{
    seed = 1 + _i;
    for (int i = 0; i < STEPS; i++) {
        step();
        assert_sound();
    }
    ck_assert_uint_gt(tree->by_name.link_count, COUNT_OF(names));
    for (unsigned slot = 0; slot < HELD; slot++)
        hold(slot, NULL);
    tree_visit(tree, forget, NULL);
    for (struct dentry *entry; (entry = aging_victim(&tree->aging));)
        tree_remove_entry(tree, entry);
    ck_assert_uint_eq(tree->used_bytes, 0);
    ck_assert_uint_eq(tree->by_inode.link_count, 0);
}
END_TEST

TCase *random_tests(void)
{
    TCase *tests = tree_case("random");
    tcase_add_loop_test(tests, random_work_leaves_the_tree_sound_and_leaks_nothing, 0, SEEDS);
    return tests;
}
