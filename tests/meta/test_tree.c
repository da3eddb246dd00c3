/* Nodes, what keeps them alive, their names and their paths. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fixture.h"
#include "meta/path.h"

START_TEST(a_node_is_found_by_id_inode_and_name)
{
    struct status status = stat_now(S_IFREG, 7);
    struct node *file = add_status(tree->root, "file", &status);
    ck_assert_ptr_eq(tree_node(tree, ROOT_ID), tree->root);
    ck_assert_ptr_eq(tree_node(tree, file->id), file);
    ck_assert_ptr_eq(tree_find_inode(tree, &status), file);
    ck_assert_ptr_eq(tree_find_entry(tree, tree->root, "file")->node, file);
    ck_assert_ptr_null(tree_find_entry(tree, add(tree->root, "folder", S_IFDIR), "file"));
    status.stat.st_dev = 1;
    ck_assert_ptr_null(tree_find_inode(tree, &status));
}
END_TEST

START_TEST(a_node_lives_until_the_last_of_its_four_holds_ends)
{
    enum {
        NAME,
        CHILD,
        REFERENCE,
        LOOKUP,
        HOLDS
    };
    struct node *node = node_get(add(tree->root, "folder", S_IFDIR));
    uint64_t id = node->id;
    tree_set_entry(tree, node, "missing", NULL, now_ns);
    node->lookups = 1;

    for (int step = 1; step <= HOLDS; step++) {
        ck_assert_ptr_eq(tree_node(tree, id), node);
        int hold = (_i + step) % HOLDS;
        if (hold == NAME)
            remove_name(tree->root, "folder");
        else if (hold == CHILD)
            remove_name(node, "missing");
        else if (hold == REFERENCE)
            node_put(tree, node);
        else
            tree_forget(tree, node, 1);
        assert_sound();
    }
    ck_assert_ptr_null(tree_node(tree, id));
    ck_assert_uint_eq(tree->used_bytes, 0);
}
END_TEST

START_TEST(the_id_of_a_dead_node_does_not_lead_to_a_new_one)
{
    uint64_t id = add(tree->root, "old", S_IFREG)->id;
    remove_name(tree->root, "old");
    ck_assert_uint_ne(add(tree->root, "new", S_IFREG)->id, id);
    ck_assert_ptr_null(tree_node(tree, id));
}
END_TEST

static struct node *add_with_contents(void)
{
    struct node *file = add(tree->root, "file", S_IFREG);
    file->contents = (struct contents *)file; /* never read here */
    tree->used_bytes += CONTENTS_BYTES;
    return file;
}

START_TEST(contents_are_freed_only_after_the_lock_is_released)
{
    add_with_contents();
    remove_name(tree->root, "file");
    ck_assert_uint_eq(freed_contents, 0);
    tree_unlock(tree);
    ck_assert_uint_eq(freed_contents, 1);
    tree_lock(tree);
}
END_TEST

START_TEST(the_last_reference_may_go_without_the_lock)
{
    struct node *file = node_get(node_get(add_with_contents()));
    remove_name(tree->root, "file");
    tree_unlock(tree);
    node_put(tree, file);
    ck_assert_uint_eq(freed_contents, 0);
    node_put(tree, file);
    ck_assert_uint_eq(freed_contents, 1);
    tree_lock(tree);
}
END_TEST

START_TEST(only_the_last_forget_reaches_the_contents)
{
    struct node *file = add_with_contents();
    file->lookups = 3;
    tree_forget(tree, file, 2);
    ck_assert_uint_eq(forgotten_contents, 0);
    tree_forget(tree, file, 5);
    ck_assert_uint_eq(forgotten_contents, 1);
    ck_assert_uint_eq(file->lookups, 0);
    ck_assert_str_eq(path_of(file), "file");
}
END_TEST

START_TEST(a_leaving_name_goes_at_forget_unless_it_is_used_or_has_children)
{
    struct node *nodes[] = {add(tree->root, "idle", S_IFREG), add(tree->root, "used", S_IFREG),
                            add(tree->root, "parent", S_IFDIR)};
    add(nodes[2], "child", S_IFREG);
    for (size_t i = 0; i < COUNT_OF(nodes); i++)
        node_first_name(nodes[i])->is_leaving = true;
    tree_find_entry(tree, tree->root, "used");
    for (size_t i = 0; i < COUNT_OF(nodes); i++)
        tree_forget(tree, nodes[i], 1);
    ck_assert_ptr_null(tree_find_entry(tree, tree->root, "idle"));
    ck_assert_ptr_nonnull(tree_find_entry(tree, tree->root, "used"));
    ck_assert_ptr_nonnull(tree_find_entry(tree, tree->root, "parent"));
}
END_TEST

START_TEST(a_use_makes_an_entry_the_youngest)
{
    struct dentry *first = node_first_name(add(tree->root, "first", S_IFREG));
    struct dentry *second = node_first_name(add(tree->root, "second", S_IFREG));
    ck_assert_ptr_eq(aging_victim(&tree->aging), first);
    tree_find_entry(tree, tree->root, "first");
    ck_assert_ptr_eq(aging_victim(&tree->aging), second);
}
END_TEST

START_TEST(aliases_are_the_names_that_differ_only_in_case)
{
    const char *names[] = {"readme", "README", "ReadMe", "readme2"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        add(tree->root, names[i], S_IFREG);
    add(add(tree->root, "folder", S_IFDIR), "READme", S_IFREG);

    unsigned count = 0;
    for (struct dentry *alias = NULL; (alias = tree_next_alias(tree, tree->root, "readme", alias));
         count++)
        ck_assert(strcmp(alias->name, "README") == 0 || strcmp(alias->name, "ReadMe") == 0);
    ck_assert_uint_eq(count, 2);
    ck_assert_ptr_null(tree_find_entry(tree, tree->root, "READme"));
}
END_TEST

START_TEST(a_path_goes_through_the_name_that_was_confirmed_last)
{
    struct node *folder = add(tree->root, "folder", S_IFDIR);
    struct node *file = add(tree->root, "first", S_IFREG);
    tree_set_entry(tree, folder, "second", file, now_ns);
    ck_assert_uint_eq(node_name_count(file), 2);
    ck_assert_str_eq(path_of(file), "folder/second");
    tree_set_entry(tree, tree->root, "first", node_get(file), now_ns);
    node_put(tree, file);
    ck_assert_str_eq(path_of(file), "first");
    tree_set_entry(tree, tree->root, "first", NULL, now_ns);
    ck_assert_str_eq(path_of(file), "folder/second");
}
END_TEST

START_TEST(a_directory_has_one_name_and_takes_its_children_along)
{
    struct node *folder = add(tree->root, "old", S_IFDIR);
    struct node *file = add(folder, "file", S_IFREG);
    tree_set_entry(tree, tree->root, "new", folder, now_ns);
    ck_assert_str_eq(path_of(file), "new/file");
    struct dentry *old = tree_find_entry(tree, tree->root, "old");
    ck_assert_ptr_null(old->node);
    ck_assert_int_eq(entry_freshness(tree, old), EXPIRED);

    remove_name(tree->root, "new");
    ck_assert_ptr_null(path_of(file));
    ck_assert_uint_eq(folder->former_parent_id, ROOT_ID);
}
END_TEST

START_TEST(a_directory_is_never_put_below_itself)
{
    struct node *outer = add(tree->root, "outer", S_IFDIR);
    struct node *inner = add(outer, "inner", S_IFDIR);
    ck_assert(node_is_above(outer, inner) && !node_is_above(inner, outer));
    tree_set_entry(tree, inner, "loop", outer, now_ns);
    ck_assert_str_eq(path_of(inner), "outer/inner");
    ck_assert_int_eq(entry_freshness(tree, tree_find_entry(tree, inner, "loop")), EXPIRED);
}
END_TEST

START_TEST(a_path_takes_any_separator_and_any_top)
{
    struct node *file = add(add(tree->root, "a", S_IFDIR), "bc", S_IFREG);
    struct path path;
    ck_assert_int_eq(path_make(tree, file, '\0', &path), 0);
    ck_assert_uint_eq(path.name_count, 2);
    ck_assert_uint_eq(path.bytes, sizeof("a\0bc"));
    ck_assert_mem_eq(path.text, "a\0bc", path.bytes);
    free(path.text);
    ck_assert_str_eq(path_of(tree->root), "");

    char *below = path_below(tree, file, "/top");
    ck_assert_str_eq(below, "/top/a/bc");
    free(below);
    remove_name(tree->root, "a");
    ck_assert_int_eq(path_make(tree, file, '/', &path), -ENOENT);
    ck_assert_ptr_null(path_below(tree, file, "/top"));
}
END_TEST

START_TEST(an_inode_number_leads_to_the_node_that_took_it_last)
{
    struct status seven = stat_now(S_IFREG, 7), eight = stat_now(S_IFREG, 8);
    struct node *old = add_status(tree->root, "old", &seven);
    struct node *new = add_status(tree->root, "new", &seven);
    ck_assert_ptr_eq(tree_find_inode(tree, &seven), new);
    ck_assert(!old->is_indexed);
    tree_renumber_node(tree, new, &eight);
    ck_assert_ptr_null(tree_find_inode(tree, &seven));
    ck_assert_ptr_eq(tree_find_inode(tree, &eight), new);
}
END_TEST

START_TEST(the_last_move_above_a_node_is_found)
{
    struct node *folder = add(tree->root, "folder", S_IFDIR);
    struct node *file = add(folder, "file", S_IFREG);
    struct node *other = add(tree->root, "other", S_IFREG);
    file->moved_ns = 5;
    folder->moved_ns = 7;
    other->moved_ns = 9;
    other->moves = 1;
    ck_assert_uint_eq(tree_await_moves(tree, file), 7);
}
END_TEST

static bool remove_visited(struct node *node, void *context)
{
    unsigned *left = context;
    if (node != tree->root)
        tree_remove_entry(tree, node_first_name(node));
    return --*left > 0;
}

START_TEST(a_visit_may_remove_its_nodes_and_may_stop)
{
    for (int i = 0; i < 100; i++) {
        char name[16];
        snprintf(name, sizeof(name), "%d", i);
        add(tree->root, name, S_IFREG);
    }
    unsigned left = 1 + 10;
    tree_visit(tree, remove_visited, &left);
    ck_assert_uint_eq(tree->root->child_count, 90);
    left = 1000;
    tree_visit(tree, remove_visited, &left);
    ck_assert_uint_eq(left, 1000 - 1 - 90);
    ck_assert_uint_eq(tree->used_bytes, 0);
}
END_TEST

TCase *tree_tests(void)
{
    TCase *tests = tree_case("tree");
    tcase_add_test(tests, a_node_is_found_by_id_inode_and_name);
    tcase_add_loop_test(tests, a_node_lives_until_the_last_of_its_four_holds_ends, 0, 4);
    tcase_add_test(tests, the_id_of_a_dead_node_does_not_lead_to_a_new_one);
    tcase_add_test(tests, contents_are_freed_only_after_the_lock_is_released);
    tcase_add_test(tests, the_last_reference_may_go_without_the_lock);
    tcase_add_test(tests, only_the_last_forget_reaches_the_contents);
    tcase_add_test(tests, a_leaving_name_goes_at_forget_unless_it_is_used_or_has_children);
    tcase_add_test(tests, a_use_makes_an_entry_the_youngest);
    tcase_add_test(tests, aliases_are_the_names_that_differ_only_in_case);
    tcase_add_test(tests, a_path_goes_through_the_name_that_was_confirmed_last);
    tcase_add_test(tests, a_directory_has_one_name_and_takes_its_children_along);
    tcase_add_test(tests, a_directory_is_never_put_below_itself);
    tcase_add_test(tests, a_path_takes_any_separator_and_any_top);
    tcase_add_test(tests, an_inode_number_leads_to_the_node_that_took_it_last);
    tcase_add_test(tests, the_last_move_above_a_node_is_found);
    tcase_add_test(tests, a_visit_may_remove_its_nodes_and_may_stop);
    return tests;
}
