/* From a filesystem's type to its traits. The linker routes fstatvfs through here. */
#include <stdio.h>
#include <sys/statvfs.h>

#include "backing/mounts.h"
#include "backing/traits.h"
#include "scratch.h"
#include "tests.h"

enum {
    MADE_UP_FD = 1 << 20
};

static struct statvfs made_up_space;

int __real_fstatvfs64(int fd, struct statvfs *space);
int __wrap_fstatvfs64(int fd, struct statvfs *space);

int __wrap_fstatvfs64(int fd, struct statvfs *space)
{
    if (fd != MADE_UP_FD)
        return __real_fstatvfs64(fd, space);
    *space = made_up_space;
    return 0;
}

START_TEST(a_type_matches_only_as_a_whole_word)
{
    const struct traits *local = traits_of("ext4", -1), *unknown = traits_of("fuse.other", -1);
    ck_assert(!local->is_remote && local->identity == IDENTITY_BY_INODE);
    ck_assert(traits_of("nfs", -1)->caches_names);
    ck_assert_int_eq(traits_of("nfs4", -1)->listing, LISTING_RENEWS);
    ck_assert_ptr_eq(traits_of(NFS_WITHOUT_READDIRPLUS, -1), traits_of("nfs", -1));
    ck_assert_ptr_eq(traits_of("nfsd", -1), local);
    ck_assert_ptr_eq(traits_of("fs", -1), local);
    ck_assert_ptr_eq(traits_of("", -1), local);
    ck_assert_ptr_eq(traits_of("fuse", -1), unknown);
    ck_assert_ptr_eq(traits_of("fuse.ssh", -1), unknown);

    char long_type[300] = "fuse.";
    memset(long_type + strlen(long_type), 'x', 200);
    ck_assert_ptr_eq(traits_of(long_type, -1), unknown);
}
END_TEST

START_TEST(numbering_stays_since_the_tiers_stored_names_depend_on_it)
{
    static const struct {
        const char *type;
        enum numbering numbering;
    } cases[] = {{"ext4", NUMBERS_LAST},        {"nfs4", NUMBERS_LAST},
                 {"cifs", NUMBERS_LAST},        {"fuse.other", NUMBERS_LAST},
                 {"vfat", NUMBERS_PER_MOUNT},   {"fuse.rclone", NUMBERS_PER_MOUNT},
                 {"fuse.sshfs", NUMBERS_SHIFT}, {"fuse.s3fs", NUMBERS_SHIFT}};
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        ck_assert_msg(traits_of(cases[i].type, -1)->numbering == cases[i].numbering, "%s",
                      cases[i].type);
}
END_TEST

START_TEST(an_unknown_fuse_backing_is_an_object_store_if_it_counts_no_inodes)
{
    static const struct {
        uint64_t inodes, free_inodes;
        bool is_object_store;
    } cases[] = {{1000000000, 999, true}, {5000, 5000, true}, {5000, 4999, false}, {0, 0, false}};
    made_up_space = (struct statvfs){.f_files = cases[_i].inodes, .f_ffree = cases[_i].free_inodes};
    const struct traits *traits = traits_of("fuse.other", MADE_UP_FD);
    ck_assert(traits->is_remote);
    ck_assert_int_eq(traits->flush_uploads, cases[_i].is_object_store);
    ck_assert_int_eq(traits->reads_in_order, cases[_i].is_object_store);
    ck_assert_ptr_eq(traits_of("ext4", MADE_UP_FD), traits_of("ext4", -1));
    ck_assert_ptr_eq(traits_of("fuse.sshfs", MADE_UP_FD), traits_of("fuse.sshfs", -1));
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
    tcase_add_test(tests, a_type_matches_only_as_a_whole_word);
    tcase_add_test(tests, numbering_stays_since_the_tiers_stored_names_depend_on_it);
    tcase_add_loop_test(tests, an_unknown_fuse_backing_is_an_object_store_if_it_counts_no_inodes, 0,
                        4);
    tcase_add_test(tests, nfs_lists_without_attributes_if_told_to_or_if_it_hardly_keeps_them);
    return tests;
}
