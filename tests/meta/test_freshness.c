/* Ages, the kernel's leases, rules, our own changes against late stats, and remounts. */
#include "fixture.h"

static enum freshness age_of(const char *name)
{
    return entry_freshness(tree, tree_find_entry(tree, tree->root, name));
}

static void use_rules(const char *text)
{
    struct rules_error error;
    ck_assert_int_eq(rules_parse(text, strlen(text), &tree->rules, &error), 0);
}

START_TEST(a_name_is_fresh_then_ageing_then_expired)
{
    ck_assert_int_eq(age_of("file"), EXPIRED);
    uint64_t checked_ns = add(tree->root, "file", S_IFREG)->checked_ns;
    now_ns = checked_ns + REFRESH_NS - 1;
    ck_assert_int_eq(age_of("file"), FRESH);
    now_ns++;
    ck_assert_int_eq(age_of("file"), AGEING);
    now_ns = checked_ns + TTL_NS - 1;
    ck_assert_int_eq(age_of("file"), AGEING);
    now_ns++;
    ck_assert_int_eq(age_of("file"), EXPIRED);
}
END_TEST

START_TEST(a_name_is_as_old_as_the_older_of_itself_and_its_node)
{
    struct node *file = add(tree->root, "old", S_IFREG);
    now_ns += TTL_NS;
    tree_set_entry(tree, tree->root, "new", file, now_ns);
    ck_assert_int_eq(age_of("new"), EXPIRED);
    struct status status = stat_now(S_IFREG, file->status.stat.st_ino);
    node_take_status(tree, file, &status);
    ck_assert_int_eq(age_of("new"), FRESH);
    ck_assert_int_eq(age_of("old"), EXPIRED);
}
END_TEST

START_TEST(a_missing_name_lasts_for_the_negative_ttl)
{
    tree_set_entry(tree, tree->root, "missing", NULL, now_ns);
    now_ns += NEGATIVE_TTL_NS - 1;
    ck_assert_int_eq(age_of("missing"), FRESH);
    now_ns++;
    ck_assert_int_eq(age_of("missing"), EXPIRED);
}
END_TEST

START_TEST(an_eviction_expires_a_nodes_names_and_those_missing_in_it)
{
    struct node *file = add(tree->root, "file", S_IFREG);
    tree_set_entry(tree, tree->root, "missing", NULL, now_ns);
    tree->root->evicted_ns = now_ns;
    ck_assert_int_eq(age_of("missing"), EXPIRED);
    ck_assert_int_eq(age_of("file"), FRESH);
    file->evicted_ns = now_ns;
    ck_assert_int_eq(age_of("file"), EXPIRED);
}
END_TEST

START_TEST(a_lease_ends_when_a_refresh_is_due_and_never_after_the_ttl)
{
    static const double seconds_by_age[] = {4, 3, 2, 1, 4, 4, 4, 3, 2, 1, 0, 0};
    uint64_t checked_ns = now_ns;
    for (size_t age = 0; age < COUNT_OF(seconds_by_age); age++, now_ns += SECOND_NS)
        ck_assert_double_eq(lease_seconds(tree, checked_ns, validity_for(tree, TTL_NS)),
                            seconds_by_age[age]);
    ck_assert_double_eq(lease_seconds(tree, 0, validity_for(tree, FOREVER_NS)), 0);
}
END_TEST

START_TEST(a_ttl_of_zero_still_lets_an_open_file_be_read_for_a_moment)
{
    struct node *file = add(tree->root, "file", S_IFREG);
    file->ttl_ns = 0;
    ck_assert_int_eq(age_of("file"), EXPIRED);
    ck_assert_int_eq(freshness_within(tree, file->checked_ns, open_file_validity(tree, file)),
                     FRESH);
    now_ns += 100 * MILLISECOND_NS;
    ck_assert_int_eq(freshness_within(tree, file->checked_ns, open_file_validity(tree, file)),
                     EXPIRED);
}
END_TEST

START_TEST(a_rule_gives_its_own_ttl_which_refreshes_at_half)
{
    struct node *folder = add(tree->root, "data", S_IFDIR);
    struct rule_settings settings;
    use_rules("/data/slow ttl=1m\n/data/quick ttl=1s\n");
    ck_assert(match_rules(tree, folder, NULL, &settings));
    ck_assert_uint_eq(settings.ttl_ns, TTL_NS);
    ck_assert(match_rules(tree, add(folder, "slow", S_IFREG), NULL, &settings));
    ck_assert_uint_eq(settings.ttl_ns, 60 * SECOND_NS);
    ck_assert_uint_eq(validity_for(tree, settings.ttl_ns).refresh_ns, 30 * SECOND_NS);

    ck_assert_uint_eq(missing_name_validity(tree, folder, "slow").ttl_ns, NEGATIVE_TTL_NS);
    ck_assert_uint_eq(missing_name_validity(tree, folder, "quick").ttl_ns, SECOND_NS);
    remove_name(tree->root, "data"); /* without a path, no rule can be ruled out */
    ck_assert_uint_eq(missing_name_validity(tree, folder, "slow").ttl_ns, 0);
}
END_TEST

START_TEST(no_stat_counts_that_began_before_our_last_change_ended)
{
    struct node *file = add(tree->root, "file", S_IFREG);
    ino_t inode = file->status.stat.st_ino;
    struct status before = stat_now(S_IFREG, inode);
    ck_assert(!node_outdates(file, &before));

    node_begin_change(tree, file, CHANGES_DATA);
    node_begin_change(tree, file, CHANGES_DATA);
    ck_assert_int_eq(age_of("file"), EXPIRED);
    node_end_change(tree, file, CHANGES_DATA);
    struct status during = stat_now(S_IFREG, inode);
    ck_assert(node_outdates(file, &during));
    node_end_change(tree, file, CHANGES_DATA); /* at the very time at which that stat began */
    ck_assert(node_outdates(file, &before) && node_outdates(file, &during));

    struct status after = stat_now(S_IFREG, inode);
    ck_assert(!node_outdates(file, &after));
    node_take_status(tree, file, &after);
    ck_assert_int_eq(age_of("file"), FRESH);
}
END_TEST

START_TEST(a_folders_mode_outlasts_our_removals_and_nothing_else)
{
    struct node *folder = add(tree->root, "folder", S_IFDIR);

    for (int removal = 0; removal < 2; removal++) {
        node_begin_change(tree, folder, REMOVES_NAME);
        node_end_change(tree, folder, REMOVES_NAME);
        ck_assert_int_eq(age_of("folder"), EXPIRED);
        ck_assert(node_has_fresh_mode(tree, folder));
    }
    if (_i == 0)
        now_ns += TTL_NS;
    else if (_i == 1)
        node_expire(folder);
    else
        node_begin_change(tree, folder, CHANGES_ANYTHING);
    ck_assert(!node_has_fresh_mode(tree, folder));
    if (folder->changes)
        node_end_change(tree, folder, CHANGES_ANYTHING);
}
END_TEST

START_TEST(a_stat_that_was_overtaken_does_not_count)
{
    struct status slow = stat_now(S_IFDIR, 2), quick = stat_now(S_IFDIR, 2);
    node_take_status(tree, tree->root, &quick);
    ck_assert(node_outdates(tree->root, &slow));
}
END_TEST

START_TEST(a_remount_expires_everything)
{
    struct node *file = add(tree->root, "file", S_IFREG);
    offer(file, ATTRIBUTE_XATTR, "user.a", 1);
    tree_set_entry(tree, tree->root, "missing", NULL, now_ns++);
    tree_note_remount(tree, false);
    ck_assert_int_eq(age_of("file"), EXPIRED);
    ck_assert_int_eq(age_of("missing"), EXPIRED);
    ck_assert_ptr_null(fresh_attribute(tree, file, ATTRIBUTE_XATTR, "user.a"));
    add(tree->root, "later", S_IFREG);
    ck_assert_int_eq(age_of("later"), FRESH);
}
END_TEST

TCase *freshness_tests(void)
{
    TCase *tests = tree_case("freshness");
    tcase_add_test(tests, a_name_is_fresh_then_ageing_then_expired);
    tcase_add_test(tests, a_name_is_as_old_as_the_older_of_itself_and_its_node);
    tcase_add_test(tests, a_missing_name_lasts_for_the_negative_ttl);
    tcase_add_test(tests, an_eviction_expires_a_nodes_names_and_those_missing_in_it);
    tcase_add_test(tests, a_lease_ends_when_a_refresh_is_due_and_never_after_the_ttl);
    tcase_add_test(tests, a_ttl_of_zero_still_lets_an_open_file_be_read_for_a_moment);
    tcase_add_test(tests, a_rule_gives_its_own_ttl_which_refreshes_at_half);
    tcase_add_test(tests, no_stat_counts_that_began_before_our_last_change_ended);
    tcase_add_loop_test(tests, a_folders_mode_outlasts_our_removals_and_nothing_else, 0, 3);
    tcase_add_test(tests, a_stat_that_was_overtaken_does_not_count);
    tcase_add_test(tests, a_remount_expires_everything);
    return tests;
}
