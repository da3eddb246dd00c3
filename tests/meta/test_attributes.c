/* Listings, link targets and xattrs: which are kept, for how long, and what they cost. */
#include <errno.h>
#include <stdio.h>

#include "fixture.h"
#include "meta/listing.h"

static struct attribute *xattr(const struct node *node, const char *name)
{
    return fresh_attribute(tree, node, ATTRIBUTE_XATTR, name);
}

START_TEST(an_attribute_is_found_by_kind_and_name_until_it_expires)
{
    offer(tree->root, ATTRIBUTE_XATTR, "user.a", 3);
    ck_assert_ptr_null(xattr(tree->root, "user.b"));
    ck_assert_ptr_null(fresh_attribute(tree, tree->root, ATTRIBUTE_LISTING, "user.a"));
    now_ns += TTL_NS - 1;
    ck_assert_uint_eq(xattr(tree->root, "user.a")->size, 3);
    now_ns++;
    ck_assert_ptr_null(xattr(tree->root, "user.a"));
}
END_TEST

START_TEST(a_newer_answer_replaces_an_older_one_and_not_the_reverse)
{
    struct attribute *older = attribute_create(ATTRIBUTE_XATTR, "user.a", 100, ++now_ns);
    tree_set_attribute(tree, tree->root, older);
    uint64_t bytes = tree->used_bytes;
    offer(tree->root, ATTRIBUTE_XATTR, "user.a", 10);
    ck_assert_uint_eq(older->references, 1);
    tree_set_attribute(tree, tree->root, older);
    attribute_put(older);
    ck_assert_uint_eq(xattr(tree->root, "user.a")->size, 10);
    ck_assert_uint_eq(tree->used_bytes, bytes - 90);
}
END_TEST

START_TEST(one_attribute_may_take_a_quarter_of_the_budget)
{
    offer(tree->root, ATTRIBUTE_LISTING, "", CAPACITY_BYTES / 4);
    ck_assert_uint_eq(tree->used_bytes, 0);
    offer(tree->root, ATTRIBUTE_LISTING, "", CAPACITY_BYTES / 5);
    ck_assert_uint_gt(tree->used_bytes, CAPACITY_BYTES / 5);
    tree_drop_attributes(tree, tree->root);
    ck_assert_uint_eq(tree->used_bytes, 0);
}
END_TEST

START_TEST(a_node_keeps_its_sixteen_newest_attributes)
{
    char names[20][16];
    for (int i = 0; i < 20; i++) {
        snprintf(names[i], sizeof(names[i]), "user.%d", i);
        offer(tree->root, ATTRIBUTE_XATTR, names[i], 1);
    }
    for (int i = 0; i < 20; i++)
        ck_assert_int_eq(xattr(tree->root, names[i]) != NULL, i >= 4);
}
END_TEST

START_TEST(attributes_expire_when_a_stat_shows_another_version)
{
    struct node *file = add(tree->root, "file", S_IFREG);
    offer(file, ATTRIBUTE_XATTR, "user.a", 1);
    struct status status = stat_now(S_IFREG, file->status.stat.st_ino);
    node_take_status(tree, file, &status);
    ck_assert_ptr_nonnull(xattr(file, "user.a"));
    status.stat.st_ctim.tv_nsec++;
    node_take_status(tree, file, &status);
    ck_assert_ptr_null(xattr(file, "user.a"));
}
END_TEST

START_TEST(an_answer_that_overlaps_a_change_is_not_kept)
{
    node_begin_change(tree, tree->root, CHANGES_ANYTHING);
    struct attribute *late = attribute_create(ATTRIBUTE_XATTR, "user.a", 1, ++now_ns);
    node_end_change(tree, tree->root, CHANGES_ANYTHING);
    tree_set_attribute(tree, tree->root, late);
    attribute_put(late);
    ck_assert_uint_eq(tree->used_bytes, 0);
}
END_TEST

START_TEST(a_write_keeps_xattrs_unless_they_may_show_a_capability)
{
    static const struct {
        enum attribute_kind kind;
        const char *name;
        int error;
        bool stays;
    } cases[] = {{ATTRIBUTE_XATTR, "user.a", 0, true},
                 {ATTRIBUTE_XATTR, "security.capability", -ENODATA, true},
                 {ATTRIBUTE_XATTR, "security.capability", 0, false},
                 {ATTRIBUTE_XATTR_NAMES, "", 0, false}};
    struct node *file = add(tree->root, "file", S_IFREG);
    offer(file, cases[_i].kind, cases[_i].name, 0);
    file->attributes->error = cases[_i].error;
    node_begin_change(tree, file, CHANGES_DATA);
    node_end_change(tree, file, CHANGES_DATA);
    ck_assert_int_eq(fresh_attribute(tree, file, cases[_i].kind, cases[_i].name) != NULL,
                     cases[_i].stays);
}
END_TEST

START_TEST(a_listing_gives_back_what_was_added)
{
    const mode_t types[] = {S_IFREG, S_IFDIR, S_IFLNK, S_IFSOCK, 0};
    const uint64_t counts[] = {0, 1, 500}, count = counts[_i];
    struct listing_builder builder = {0};
    struct listed listed;
    char name[256];

    for (uint64_t i = 0; i < count; i++) {
        snprintf(name, sizeof(name), "%0*d", (int)(i % 256), (int)i);
        listed = (struct listed){UINT64_MAX - i, types[i % COUNT_OF(types)], name, i % 2};
        ck_assert_int_eq(listing_add(&builder, &listed), 0);
    }
    struct attribute *listing = listing_finish(&builder, now_ns);
    ck_assert_uint_eq(listing_count(listing), count);
    for (uint64_t i = 0; i < count; i++) {
        snprintf(name, sizeof(name), "%0*d", (int)(i % 256), (int)i);
        ck_assert(listing_get(listing, i, &listed));
        ck_assert_str_eq(listed.name, name);
        ck_assert(listed.inode == UINT64_MAX - i && listed.type == types[i % COUNT_OF(types)]);
        uint64_t position;
        ck_assert(listing_find(listing, name, &position, &listed) && position == i);
        ck_assert_int_eq(listed.is_renewed, i % 2);
    }
    ck_assert(!listing_find(listing, "absent", &(uint64_t){0}, &listed));
    ck_assert(!listing_get(listing, count, &listed));
    attribute_put(listing);
}
END_TEST

START_TEST(only_two_names_are_dots)
{
    const char *names[] = {".", "..", "...", ".a"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        ck_assert_int_eq(listed_is_dot(&(struct listed){.name = names[i]}), i < 2);
}
END_TEST

TCase *attribute_tests(void)
{
    TCase *tests = tree_case("attributes");
    tcase_add_test(tests, an_attribute_is_found_by_kind_and_name_until_it_expires);
    tcase_add_test(tests, a_newer_answer_replaces_an_older_one_and_not_the_reverse);
    tcase_add_test(tests, one_attribute_may_take_a_quarter_of_the_budget);
    tcase_add_test(tests, a_node_keeps_its_sixteen_newest_attributes);
    tcase_add_test(tests, attributes_expire_when_a_stat_shows_another_version);
    tcase_add_test(tests, an_answer_that_overlaps_a_change_is_not_kept);
    tcase_add_loop_test(tests, a_write_keeps_xattrs_unless_they_may_show_a_capability, 0, 4);
    tcase_add_loop_test(tests, a_listing_gives_back_what_was_added, 0, 3);
    tcase_add_test(tests, only_two_names_are_dots);
    return tests;
}
