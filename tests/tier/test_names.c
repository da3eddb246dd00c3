#include <sodium.h>
#include <string.h>

#include "fixture.h"
#include "tier/naming.h"

static const uint8_t secret[NAMING_KEY_BYTES] = {1};

static struct tier_naming naming_of(const struct backing *top, const char *tree_name)
{
    struct tier_naming naming;
    naming_init(&naming, top, config.page_bytes);
    naming_set_shared_key(&naming, secret, tree_name);
    return naming;
}

static struct tier_name name_in(struct tier_naming naming, const struct status *status)
{
    struct tier_name name;
    naming_name(&naming, "folder\0file", sizeof("folder\0file"), status, naming.has_stable_inodes,
                &name);
    return name;
}

static bool agree(struct tier_name a, struct tier_name b, enum tier_kind kind)
{
    return memcmp(a.digests[kind], b.digests[kind], TIER_DIGEST_BYTES) == 0;
}

START_TEST(no_tier_is_made_unless_one_is_set)
{
    config.disk_path = NULL;
    restart();
    ck_assert_ptr_null(tiers);
    ck_assert(!tiers_have(tiers, TIER_DISK));
}

#define assert_digest(digest, expected)                                                       \
    ck_assert_str_eq(sodium_bin2hex((char[2 *sizeof(digest) + 1]){0}, 2 * sizeof(digest) + 1, \
                                    digest, sizeof(digest)),                                  \
                     expected)

/* Stored tiers and other hosts find pages by these. The values are those of release 3ebf5e9. */
START_TEST(digests_are_those_of_earlier_releases)
{
    struct backing top = {
        .path = "/mnt/slow", .mount = {.id = -1, .type = "ext4"}, .traits = traits_of("ext4")};
    struct status status = {
        .stat = {.st_size = 1, .st_mtim = {2, 3}, .st_ctim = {4, 5}, .st_ino = 6},
        .birth_wall_ns = 7,
    };
    struct tier_naming naming = naming_of(&top, "tree");
    struct tier_name name = name_in(naming, &status);

    assert_digest(naming.keys[TIER_DISK],
                  "9b5a244ad6a53501602bbcb39de9492f95a86ced704df7937fb03eaa7c924094");
    assert_digest(naming.keys[TIER_SHARED],
                  "0756f03ba2a7cb160289ed42a5eefae7829a6ef1bd53e4f4a0832f443ee91273");
    assert_digest(name.digests[TIER_DISK], "bdfd83bf94350679bb320d0e456e6102");
    assert_digest(name.digests[TIER_SHARED], "278ddf7b5269b0076348801e7d1b1d45");
}

START_TEST(each_part_of_a_version_changes_both_names)
{
    static const struct status others[] = {
        {.stat.st_size = 1},        {.stat.st_mtim.tv_sec = 1},  {.stat.st_mtim.tv_nsec = 1},
        {.stat.st_ctim.tv_sec = 1}, {.stat.st_ctim.tv_nsec = 1},
    };
    struct tier_naming naming = naming_of(backing, NULL);
    struct status plain = {0};
    struct tier_name name = name_in(naming, &plain);
    struct tier_name moved;
    naming_name(&naming, "folde\0rfile", sizeof("folde\0rfile"), &plain, true, &moved);
    config.page_bytes *= 2;

    for (unsigned kind = 0; kind < TIER_KINDS; kind++) {
        for (size_t i = 0; i < COUNT_OF(others); i++)
            ck_assert(!agree(name, name_in(naming, &others[i]), kind));
        ck_assert(!agree(name, moved, kind));
        ck_assert(!agree(name, name_in(naming_of(backing, NULL), &plain), kind));
        ck_assert(agree(name, name_in(naming, &(struct status){.stat.st_atim.tv_sec = 1}), kind));
    }
}

START_TEST(inode_and_birth_count_for_the_disk_alone_and_only_where_they_last)
{
    static const struct status others[] = {{.stat.st_ino = 1}, {.birth_wall_ns = 1}};
    struct tier_naming naming = naming_of(backing, NULL);
    struct tier_name name = name_in(naming, &(struct status){0});
    ck_assert(!agree(name, name_in(naming, &others[_i]), TIER_DISK));
    ck_assert(agree(name, name_in(naming, &others[_i]), TIER_SHARED));

    backing->traits = traits_of("fuse.sshfs");
    ck_assert(agree(name, name_in(naming_of(backing, NULL), &others[_i]), TIER_DISK));
}

START_TEST(two_trees_share_names_only_if_told_to)
{
    struct backing *other;
    struct status status = {0};
    require(mkdir("other", 0755) == 0 && backing_open("other", &other) == 0);

    struct tier_name found = name_in(naming_of(backing, NULL), &status);
    struct tier_name given = name_in(naming_of(backing, "tree"), &status);
    ck_assert(!agree(found, name_in(naming_of(other, NULL), &status), TIER_SHARED));
    ck_assert(!agree(given, name_in(naming_of(backing, "tree2"), &status), TIER_SHARED));
    ck_assert(agree(given, name_in(naming_of(other, "tree"), &status), TIER_SHARED));
    ck_assert(!agree(given, name_in(naming_of(other, "tree"), &status), TIER_DISK));
    backing_close(other);
}

START_TEST(only_a_source_that_names_another_host_is_believed_to_mean_one_tree_everywhere)
{
    static const char *const servers[] = {"filer:/export", "me@filer:data", "//filer/share",
                                          "[2001:db8::1]:/export", "filer:/a@b"};
    static const char *const others[] = {"/dev/sda1",        "tmpfs",  "s3fs",           "/a:b",
                                         "localhost:/data",  ":/data", "me@127.0.0.1:x", "",
                                         "//localhost/share"};
    for (size_t i = 0; i < COUNT_OF(servers); i++)
        ck_assert_msg(source_names_a_server(servers[i]), "%s", servers[i]);
    for (size_t i = 0; i < COUNT_OF(others); i++)
        ck_assert_msg(!source_names_a_server(others[i]), "%s", others[i]);
}

TCase *name_tests(void)
{
    TCase *topic = make_topic("names");
    tcase_add_test(topic, no_tier_is_made_unless_one_is_set);
    tcase_add_test(topic, digests_are_those_of_earlier_releases);
    tcase_add_test(topic, each_part_of_a_version_changes_both_names);
    tcase_add_loop_test(topic, inode_and_birth_count_for_the_disk_alone_and_only_where_they_last, 0,
                        2);
    tcase_add_test(topic, two_trees_share_names_only_if_told_to);
    tcase_add_test(topic,
                   only_a_source_that_names_another_host_is_believed_to_mean_one_tree_everywhere);
    return topic;
}
