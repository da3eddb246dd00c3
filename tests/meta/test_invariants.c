/* The checker names each kind of damage. Each is undone, so that the tree can be freed. */
#include "fixture.h"
#include "meta/invariants.h"

static void assert_names(const char *words)
{
    const char *violation = tree_find_violation(tree);
    ck_assert_msg(violation && strstr(violation, words), "Wanted '%s', got '%s'", words,
                  violation ? violation : "no violation");
}

#define ASSERT_CAUGHT(type, field, value, words) \
    do {                                         \
        type sound = (field);                    \
        (field) = (value);                       \
        assert_names(words);                     \
        (field) = sound;                         \
        assert_sound();                          \
    } while (0)

START_TEST(wrong_counts_are_named)
{
    struct node *file = add(tree->root, "file", S_IFREG);
    ASSERT_CAUGHT(uint64_t, tree->used_bytes, 1, "used_bytes");
    ASSERT_CAUGHT(uint32_t, tree->root->child_count, 2, "totals.children");
    ASSERT_CAUGHT(unsigned, file->open_count, 1, "open_count");
}
END_TEST

START_TEST(a_leaked_node_is_named)
{
    struct node *file = node_get(add(tree->root, "file", S_IFREG));
    remove_name(tree->root, "file");
    ASSERT_CAUGHT(unsigned, file->references, 0, "names || node->references");
}
END_TEST

START_TEST(wrong_links_are_named)
{
    struct node *folder = add(tree->root, "folder", S_IFDIR);
    struct node *file = add(folder, "file", S_IFREG), stranger = {.id = 12345};
    list_init(&stranger.names);
    tree_set_entry(tree, folder, "link", file, now_ns);
    tree_set_entry(tree, folder, "missing", NULL, now_ns);
    struct dentry *missing = tree_find_entry(tree, folder, "missing");

    ASSERT_CAUGHT(struct node *, node_first_name(file)->node, folder, "->node == node");
    ASSERT_CAUGHT(struct node *, missing->node, file, "totals.names");
    ASSERT_CAUGHT(struct node *, missing->parent, &stranger, "== entry->parent");
    ASSERT_CAUGHT(struct node *, missing->node, tree->root, "node_is_above");
    ASSERT_CAUGHT(mode_t, file->status.stat.st_mode, S_IFDIR, "S_ISDIR");
    ASSERT_CAUGHT(ino_t, file->status.stat.st_ino, 1, "tree_find_inode");
}
END_TEST

START_TEST(wrong_times_are_named)
{
    struct node *file = add(tree->root, "file", S_IFREG);
    ASSERT_CAUGHT(uint64_t, file->checked_ns, now_ns - 1, "status.asked_ns");
    ASSERT_CAUGHT(uint16_t, file->changes, 1, "changes == 0");
    ASSERT_CAUGHT(uint64_t, file->changed_ns, now_ns, "changed_ns");
    ASSERT_CAUGHT(uint64_t, now_ns, file->checked_ns - 1, "<= now_ns");
}
END_TEST

TCase *invariant_tests(void)
{
    TCase *tests = tree_case("invariants");
    tcase_add_test(tests, wrong_counts_are_named);
    tcase_add_test(tests, a_leaked_node_is_named);
    tcase_add_test(tests, wrong_links_are_named);
    tcase_add_test(tests, wrong_times_are_named);
    return tests;
}
