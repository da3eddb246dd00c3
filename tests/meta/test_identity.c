/* Whether a file that is found under a node's name is that node, on each kind of backing. */
#include "fixture.h"
#include "meta/identity.h"

/* What differs in the second stat, and, from LINKED on, what holds for both. */
enum circumstance {
    EDITED = 1,
    RENUMBERED = 2,
    RETYPED = 4,
    NEW_BIRTH = 8,
    NEW_HANDLE = 16,
    REMOUNTED = 32,
    OTHER_FILESYSTEM = 64,
    LINKED = 128,
    WHOLE_SECONDS = 256,
    LASTING_HANDLE = 512,
    DIRECTORY = 1024,
};

static const struct {
    const char *type;
    unsigned circumstances;
    bool matches;
} cases[] = {
    {"ext4", 0, true},
    {"ext4", EDITED, true},
    {"ext4", REMOUNTED, true},
    {"ext4", RENUMBERED, false},
    {"ext4", RETYPED, false},
    {"ext4", NEW_BIRTH, false},
    {"ext4", NEW_HANDLE | LASTING_HANDLE, false},
    {"ext4", OTHER_FILESYSTEM, false},
    {"overlay", EDITED | NEW_BIRTH | NEW_HANDLE | LASTING_HANDLE, true},
    {"overlay", RENUMBERED, false},
    {"nfs4", EDITED, true},
    {"nfs4", RENUMBERED | EDITED, false},
    {"nfs4", NEW_HANDLE | LASTING_HANDLE, false},
    {"cifs", RENUMBERED, true},
    {"cifs", RENUMBERED | NEW_BIRTH, false},
    {"fuse.other", NEW_HANDLE, true},
    {"fuse.other", NEW_HANDLE | EDITED, false},
    {"fuse.other", NEW_HANDLE | EDITED | LINKED, true},
    {"fuse.other", RENUMBERED, true},
    {"fuse.other", RENUMBERED | EDITED, false},
    {"fuse.other", RENUMBERED | WHOLE_SECONDS, false},
    {"fuse.other", DIRECTORY | RENUMBERED | EDITED, false},
    {"fuse.other", DIRECTORY | RENUMBERED | EDITED | REMOUNTED, true},
    {"fuse.sshfs", RENUMBERED | EDITED, true},
    {"fuse.sshfs", RENUMBERED | LINKED | WHOLE_SECONDS, true},
    {"fuse.sshfs", RENUMBERED | LINKED | EDITED, false},
    {"fuse.sshfs", RETYPED, false},
    {"fuse.sshfs", OTHER_FILESYSTEM, false},
    {"fuse.rclone", RENUMBERED | EDITED | NEW_HANDLE, true},
    {"fuse.s3fs", RENUMBERED | EDITED | WHOLE_SECONDS, true},
};

START_TEST(a_node_matches_as_its_backing_allows)
{
    unsigned given = cases[_i].circumstances;
    struct status status = stat_now(given & DIRECTORY ? S_IFDIR : S_IFREG, 7);
    status.traits = traits_of(cases[_i].type);
    status.birth_wall_ns = status.handle_hash = 1;
    status.has_lasting_handle = given & LASTING_HANDLE;
    status.stat.st_nlink += !!(given & LINKED);
    if (given & WHOLE_SECONDS)
        status.stat.st_mtim.tv_nsec = status.stat.st_ctim.tv_nsec = 0;
    struct node *node = add_status(tree->root, "name", &status);
    if (given & LINKED)
        tree_set_entry(tree, tree->root, "link", node, now_ns);

    status.asked_ns = ++now_ns;
    if (given & (REMOUNTED | OTHER_FILESYSTEM))
        tree_note_remount(tree, given & OTHER_FILESYSTEM);
    status.stat.st_mtim.tv_sec += !!(given & EDITED);
    status.stat.st_ino += !!(given & RENUMBERED);
    status.birth_wall_ns += !!(given & NEW_BIRTH);
    status.handle_hash += !!(given & NEW_HANDLE);
    if (given & RETYPED)
        status.stat.st_mode = S_IFLNK;
    ck_assert_int_eq(node_matches(tree, node, &status), cases[_i].matches);
}
END_TEST

START_TEST(the_top_matches_even_on_another_filesystem)
{
    struct status status = stat_now(S_IFDIR, 99);
    tree_note_remount(tree, true);
    ck_assert(node_matches(tree, tree->root, &status));
}
END_TEST

START_TEST(our_own_write_does_not_make_a_new_fuse_handle_look_like_a_new_file)
{
    struct status status = stat_now(S_IFREG, 7);
    status.traits = traits_of("fuse.other");
    status.handle_hash = 1;
    struct node *file = add_status(tree->root, "file", &status);
    node_begin_change(tree, file, CHANGES_DATA);
    node_end_change(tree, file, CHANGES_DATA);
    status.handle_hash++;
    status.stat.st_size++;
    ck_assert(node_matches(tree, file, &status));
}
END_TEST

START_TEST(a_directory_has_moved_only_if_something_rules_out_a_reused_number)
{
    struct status status = stat_now(S_IFDIR, 7);
    struct node *folder = add_status(tree->root, "folder", &status);
    uint64_t wall_ns = 2000 * SECOND_NS;
    ck_assert(node_may_have_moved(folder, &status, wall_ns, now_ns));
    status.stat.st_mtim.tv_sec = 1990;
    ck_assert(!node_may_have_moved(folder, &status, wall_ns, now_ns));

    now_ns++;
    node_begin_change(tree, folder, CHANGES_ANYTHING);
    node_end_change(tree, folder, CHANGES_ANYTHING);
    now_ns += 5 * SECOND_NS; /* so our change ended at 1995 */
    ck_assert(node_may_have_moved(folder, &status, wall_ns, now_ns));
    status.stat.st_mtim.tv_sec = 1996;
    ck_assert(!node_may_have_moved(folder, &status, wall_ns, now_ns));
    status.birth_wall_ns = 1;
    ck_assert(node_may_have_moved(folder, &status, wall_ns, now_ns));
}
END_TEST

START_TEST(a_distrusted_path_expires_and_gives_way_to_a_hard_link)
{
    struct node *folder = add(tree->root, "folder", S_IFDIR);
    struct node *file = add(tree->root, "link", S_IFREG);
    tree_set_entry(tree, folder, "file", file, now_ns);
    node_distrust_path(file);
    ck_assert_int_eq(entry_freshness(tree, node_first_name(folder)), EXPIRED);
    ck_assert_int_eq(entry_freshness(tree, tree_find_entry(tree, folder, "file")), EXPIRED);
    ck_assert_str_eq(path_of(file), "link");
    ck_assert_int_eq(entry_freshness(tree, node_first_name(file)), FRESH);
}
END_TEST

START_TEST(a_successor_takes_every_name_and_the_shown_number)
{
    struct status status = stat_now(S_IFREG, 7);
    status.traits = traits_of("fuse.sshfs");
    struct node *old = node_get(add_status(tree->root, "a", &status));
    tree_set_entry(tree, tree->root, "b", old, now_ns);
    ck_assert(!node_is_superseded(old));

    status.stat.st_ino = 8;
    struct node *new = tree_supersede(tree, old, &status);
    ck_assert(node_is_superseded(old) && !node_is_superseded(new));
    ck_assert_ptr_eq(tree_node(tree, old->successor_id), new);
    ck_assert_ptr_eq(tree_find_entry(tree, tree->root, "a")->node, new);
    ck_assert_ptr_eq(tree_find_entry(tree, tree->root, "b")->node, new);
    ck_assert_uint_eq(node_shown_inode(new), node_shown_inode(old));
    ck_assert_ptr_null(tree_find_inode(tree, &old->status));
    node_put(tree, old);
    node_put(tree, new);
}
END_TEST

START_TEST(a_successor_is_reached_by_the_same_path)
{
    struct node *old = node_get(add(tree->root, "a", S_IFREG));
    tree_set_entry(tree, tree->root, "b", old, now_ns);
    struct node *new = tree_supersede(tree, old, &old->status);
    ck_assert_str_eq(path_of(new), "b");
    node_put(tree, old);
    node_put(tree, new);
}
END_TEST

START_TEST(shown_numbers_are_the_backings_own_and_differ_between_devices)
{
    struct node *file = add(tree->root, "file", S_IFREG);
    ck_assert_uint_eq(node_shown_inode(file), file->status.stat.st_ino);
    ck_assert_uint_ne(shown_inode(1, 7), shown_inode(0, 7));
    ck_assert_uint_ne(shown_inode(1, 7), shown_inode(2, 7));
    ck_assert_uint_ne(shown_inode(1, 7), shown_inode(1, 8));
}
END_TEST

START_TEST(a_node_that_lost_its_number_shows_another_until_it_is_renumbered)
{
    struct status seven = stat_now(S_IFREG, 7), eight = stat_now(S_IFREG, 8);
    struct node *file = add_status(tree->root, "file", &seven);
    tree_take_number_from(tree, file);
    tree_renumber_node(tree, file, &seven);
    ck_assert_uint_ne(node_shown_inode(file), 7);
    ck_assert_uint_eq(renumberings, 1);
    tree_renumber_node(tree, file, &eight);
    ck_assert_uint_eq(node_shown_inode(file), 8);
    ck_assert_uint_eq(renumberings, 2);
}
END_TEST

START_TEST(a_reused_number_is_hidden_where_numbers_are_trusted_and_nothing_else_is_known)
{
    const struct traits *trusted = traits_of("9p");
    ck_assert(status_hides_inode_reuse(&(struct status){.traits = trusted}));
    ck_assert(!status_hides_inode_reuse(&(struct status){.traits = trusted, .handle_hash = 1}));
    ck_assert(!status_hides_inode_reuse(&(struct status){.traits = trusted, .birth_wall_ns = 1}));
    ck_assert(!status_hides_inode_reuse(&(struct status){.traits = traits_of("fuse")}));
}
END_TEST

TCase *identity_tests(void)
{
    TCase *tests = tree_case("identity");
    tcase_add_loop_test(tests, a_node_matches_as_its_backing_allows, 0, COUNT_OF(cases));
    tcase_add_test(tests, the_top_matches_even_on_another_filesystem);
    tcase_add_test(tests, our_own_write_does_not_make_a_new_fuse_handle_look_like_a_new_file);
    tcase_add_test(tests, a_directory_has_moved_only_if_something_rules_out_a_reused_number);
    tcase_add_test(tests,
                   a_reused_number_is_hidden_where_numbers_are_trusted_and_nothing_else_is_known);
    tcase_add_test(tests, a_distrusted_path_expires_and_gives_way_to_a_hard_link);
    tcase_add_test(tests, a_successor_takes_every_name_and_the_shown_number);
    tcase_add_test(tests, a_successor_is_reached_by_the_same_path);
    tcase_add_test(tests, shown_numbers_are_the_backings_own_and_differ_between_devices);
    tcase_add_test(tests, a_node_that_lost_its_number_shows_another_until_it_is_renumbered);
    return tests;
}
