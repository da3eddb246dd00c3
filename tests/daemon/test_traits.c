/* From a filesystem's type to its traits. The linker routes fstatvfs through here. */
#include <fcntl.h>
#include <stdio.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "backing/mounts.h"
#include "backing/traits.h"
#include "scratch.h"
#include "tests.h"

static int made_up_fd = -1;
static struct statvfs made_up_space;

int __real_fstatvfs64(int fd, struct statvfs *space);
int __wrap_fstatvfs64(int fd, struct statvfs *space);

int __wrap_fstatvfs64(int fd, struct statvfs *space)
{
    if (fd != made_up_fd)
        return __real_fstatvfs64(fd, space);
    *space = made_up_space;
    return 0;
}

static const struct traits *traits_by(const char *type, const char *source, int fd)
{
    struct mount_info mount = {0};
    snprintf(mount.type, sizeof(mount.type), "%s", type);
    snprintf(mount.source, sizeof(mount.source), "%s", source);
    return traits_of_mount(&mount, fd);
}

START_TEST(a_type_matches_only_as_a_whole_word_and_an_unknown_one_is_not_local)
{
    static const char *const unknown[] = {"nfsd", "fs", "", "fuse", "fuse.ssh", "wekafs"};
    const struct traits *local = traits_of("ext4");
    ck_assert(!local->is_remote && local->identity == IDENTITY_BY_INODE);
    ck_assert(traits_of("nfs")->caches_names);
    ck_assert_int_eq(traits_of("nfs4")->listing, LISTING_RENEWS);
    for (size_t i = 0; i < COUNT_OF(unknown); i++) {
        const struct traits *traits = traits_of(unknown[i]);
        ck_assert_msg(traits_are_guessed(traits) && traits->is_remote &&
                          traits->identity == IDENTITY_BY_NUMBER,
                      "%s", unknown[i]);
    }
    char long_type[300] = "fuse.";
    memset(long_type + strlen(long_type), 'x', 200);
    ck_assert(traits_are_guessed(traits_of(long_type)));
}
END_TEST

START_TEST(a_client_is_known_by_its_subtype_or_else_by_its_source)
{
    static const struct {
        const char *type, *source;
        bool is_object_store;
    } cases[] = {{"fuse", "blobfuse2", true},      {"fuse", "mountpoint-s3", true},
                 {"fuse.geesefs", "bucket", true}, {"fuse.juicefs", "JuiceFS:name", false},
                 {"ext4", "blobfuse2", false},     {"fuse.sshfs", "blobfuse2", false}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const struct traits *traits = traits_by(cases[i].type, cases[i].source, -1);
        ck_assert_msg(!traits_are_guessed(traits) &&
                          traits->flush_uploads == cases[i].is_object_store,
                      "%s", cases[i].source);
    }
}
END_TEST

START_TEST(inode_numbers_that_change_at_reclaim_are_not_relied_on)
{
    static const char *const shifting[] = {"vboxsf", "vfat", "msdos", "exfat", "fuse.sshfs"};
    for (size_t i = 0; i < COUNT_OF(shifting); i++)
        ck_assert_msg(traits_of(shifting[i])->numbering == NUMBERS_SHIFT, "%s", shifting[i]);
    ck_assert_int_eq(traits_of("vboxsf")->identity, IDENTITY_BY_NAME);
}
END_TEST

START_TEST(an_unknown_fuse_backing_is_an_object_store_if_it_counts_no_inodes)
{
    static const struct {
        uint64_t inodes, free_inodes;
        bool is_empty, is_object_store;
    } cases[] = {{1000000000, 999, true, true},
                 {5000, 5000, false, true},
                 {5000, 5000, true, false},
                 {5000, 4999, false, false},
                 {0, 0, false, false}};
    scratch_enter();
    if (!cases[_i].is_empty)
        scratch_write("file", "");
    made_up_fd = open(".", O_PATH);
    made_up_space = (struct statvfs){.f_files = cases[_i].inodes, .f_ffree = cases[_i].free_inodes};
    const struct traits *traits = traits_by("fuse.other", "", made_up_fd);
    ck_assert(traits->is_remote);
    ck_assert_int_eq(traits->flush_uploads, cases[_i].is_object_store);
    ck_assert_int_eq(traits->reads_in_order, cases[_i].is_object_store);
    ck_assert_ptr_eq(traits_by("wekafs", "", made_up_fd), traits_of("wekafs"));
    ck_assert_ptr_eq(traits_by("fuse.juicefs", "", made_up_fd), traits_of("fuse.juicefs"));
    close(made_up_fd);
    made_up_fd = -1;
    scratch_remove();
}
END_TEST

START_TEST(only_a_listing_of_nfs_rules_a_name_out)
{
    static const char *const others[] = {"fuse.sshfs", "fuse.mergerfs", "fuse",
                                         "cifs",       "ceph",          "9p"};
    static const char *const unlisted[] = {".snapshot", ".zfs", "@GMT-2020", "short~1", "\xc3\xa9"};
    const struct traits *nfs = traits_of("nfs4");

    ck_assert(listing_rules_out(nfs, "name") && listing_rules_out(traits_of("nfs"), "name"));
    ck_assert(!listing_rules_out(
        traits_of_mount(&(struct mount_info){.type = "nfs4", .nocto = true}, -1), "name"));
    for (size_t i = 0; i < COUNT_OF(others); i++)
        ck_assert_msg(!listing_rules_out(traits_of(others[i]), "name"), "%s", others[i]);
    for (size_t i = 0; i < COUNT_OF(unlisted); i++)
        ck_assert_msg(!listing_rules_out(nfs, unlisted[i]), "%s", unlisted[i]);
}
END_TEST

static void note_nordirplus(const struct mount_info *mount, void *nordirplus)
{
    *(int *)nordirplus = mount->nordirplus;
}

START_TEST(nfs_lists_without_attributes_if_told_to_or_if_it_hardly_keeps_them)
{
    static const struct {
        const char *type, *options;
        int nordirplus;
    } cases[] = {{"nfs4", "vers=4.2", 0},
                 {"nfs4", "nordirplus", 1},
                 {"nfs4", "acregmin=0,acregmax=6,acdirmax=50", 0},
                 {"nfs4", "acregmax=5,hard", 1},
                 {"nfs4", "acdirmax=0", 1},
                 {"cifs", "acregmax=1", 0}};
    scratch_enter();
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        char line[128];
        int nordirplus = -1;
        snprintf(line, sizeof(line), "30 1 0:40 / /mnt rw - %s host:/ rw,%s\n", cases[i].type,
                 cases[i].options);
        scratch_write("mountinfo", line);
        ck_assert_int_eq(mounts_visit("mountinfo", note_nordirplus, &nordirplus), 0);
        ck_assert_msg(nordirplus == cases[i].nordirplus, "%s", line);
    }
    scratch_remove();
}
END_TEST

TCase *traits_tests(void)
{
    TCase *tests = tcase_create("traits");
    tcase_add_test(tests, a_type_matches_only_as_a_whole_word_and_an_unknown_one_is_not_local);
    tcase_add_test(tests, a_client_is_known_by_its_subtype_or_else_by_its_source);
    tcase_add_test(tests, only_a_listing_of_nfs_rules_a_name_out);
    tcase_add_test(tests, inode_numbers_that_change_at_reclaim_are_not_relied_on);
    tcase_add_loop_test(tests, an_unknown_fuse_backing_is_an_object_store_if_it_counts_no_inodes, 0,
                        5);
    tcase_add_test(tests, nfs_lists_without_attributes_if_told_to_or_if_it_hardly_keeps_them);
    return tests;
}
