/* Which names go when the tree may hold only so many. */
#include <stdio.h>

#include "fixture.h"

enum {
    ROOM = 2048
};

/* As a trim does, with a kernel that forgets at once. */
static void trim(void)
{
    if (tree->by_name.link_count <= ROOM)
        return;
    while (tree->by_name.link_count > ROOM - ROOM / 64) {
        struct dentry *entry = aging_victim(&tree->aging);
        aging_evict(&tree->aging, entry, tree_hash_path(tree, entry->parent, entry->name));
        tree_remove_entry(tree, entry);
    }
    aging_balance(&tree->aging);
    while (aging_deactivate(&tree->aging))
        continue;
}

/* Returns the share of hits. With `is_leased`, the kernel answers for active names. */
static double walk(int first, int count, bool is_leased)
{
    int hits = 0;
    for (int number = first; number < first + count; number++) {
        char name[16];
        snprintf(name, sizeof(name), "%d", number);
        const struct dentry *entry = tree_peek_entry(tree, tree->root, name);
        hits += entry != NULL;
        if (!entry)
            tree_set_entry(tree, tree->root, name, NULL, now_ns);
        else if (!is_leased || entry->segment == NAMES_INACTIVE)
            tree_find_entry(tree, tree->root, name);
        trim();
    }
    return (double)hits / count;
}

START_TEST(a_loop_keeps_the_part_that_fits)
{
    const int counts[] = {ROOM * 5 / 4, 2 * ROOM, 8 * ROOM}, count = counts[_i / 2];
    walk(0, count, _i % 2);
    for (int lap = 0; lap < 8; lap++)
        ck_assert_double_gt(walk(0, count, _i % 2), 0.93 * ROOM / count);
}
END_TEST

START_TEST(a_new_hot_set_takes_the_place_of_an_idle_one)
{
    walk(0, 2 * ROOM, _i);
    for (int lap = 0; lap < 5; lap++)
        walk(10 * ROOM, ROOM / 2, _i);
    ck_assert_double_gt(walk(10 * ROOM, ROOM / 2, _i), 0.9);
}
END_TEST

START_TEST(a_scan_leaves_the_hot_names_alone)
{
    walk(0, ROOM + 1, false);
    double before = walk(ROOM / 4, ROOM / 2, false);
    walk(10 * ROOM, 10 * ROOM, false);
    ck_assert(before == 1 && walk(ROOM / 4, ROOM / 2, false) == 1);
}
END_TEST

TCase *aging_tests(void)
{
    TCase *tests = tree_case("aging");
    tcase_add_loop_test(tests, a_loop_keeps_the_part_that_fits, 0, 6);
    tcase_add_loop_test(tests, a_new_hot_set_takes_the_place_of_an_idle_one, 0, 2);
    tcase_add_test(tests, a_scan_leaves_the_hot_names_alone);
    return tests;
}
