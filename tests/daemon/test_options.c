/* The command line and the mount options. */
#include "tests.h"

#include <argz.h>
#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "daemon/option_table.h"

#define PARSE(...) parse((char *[]){"cremafs", __VA_ARGS__, NULL})

static struct options options;
static const struct fs_config *const fs = &options.fs;
static const struct store_config *const store = &options.fs.store;
static uint64_t memory_bytes = 8 * GIB;

static void free_options(void)
{
    options_free(&options);
}

static int parse(char **argv)
{
    int argc = 0;
    while (argv[argc])
        argc++;
    free_options();
    return options_parse(&options, argc, argv, memory_bytes);
}

static void mount_with(char *list)
{
    ck_assert_msg(PARSE("slow", "fast", "-o", list) == 0, "%s: %s", list, options.error);
}

static void expect_complaint(int error, const char *words)
{
    ck_assert_msg(error == -EINVAL && strstr(options.error, words), "wanted \"%s\", got \"%s\"",
                  words, options.error);
}

static void expect_defaults(void)
{
    ck_assert_uint_eq(store->size_bytes, 2 * GIB);
    ck_assert_uint_eq(store->page_bytes, 4 * KIB);
    ck_assert_uint_eq(store->readahead_bytes, 32 * MIB);
    ck_assert_uint_eq(fs->ttl_ns, 5 * SECOND_NS);
    ck_assert_uint_eq(fs->negative_ttl_ns, SECOND_NS);
    ck_assert_uint_eq(fs->refresh_after_ns, 2500 * MILLISECOND_NS);
    ck_assert(store->expire_after_write_ns == 0 && store->expire_after_access_ns == 0);
    ck_assert(fs->kernel_cache == KERNEL_CACHE_AUTO && store->engine == ENGINE_AUTO);
    ck_assert(!store->write_around && !fs->serve_stale && !options.require_mount);
    ck_assert(!options.allow_other && !options.local_permissions && !options.foreground);
    ck_assert(!options.trace_path && !options.fuse_options);
}

START_TEST(two_directories_are_enough)
{
    ck_assert_int_eq(PARSE("slow", "fast"), 0);
    ck_assert_int_eq(options.action, ACTION_MOUNT);
    ck_assert_str_eq(options.backing, "slow");
    ck_assert_str_eq(options.mount_point, "fast");
    expect_defaults();
}
END_TEST

START_TEST(each_option_sets_its_own_field)
{
    mount_with(
        "size=3G,meta_size=2M,page_size=64K,ttl=1h,negative_ttl=2m,refresh_after=3,"
        "expire_after_write=4d,expire_after_access=5ms,readahead=6M,max_read=128K,trace=/a=b");
    ck_assert_uint_eq(store->size_bytes, 3 * GIB);
    ck_assert_uint_eq(fs->meta_bytes, 2 * MIB);
    ck_assert_uint_eq(store->page_bytes, 64 * KIB);
    ck_assert_uint_eq(fs->ttl_ns, 3600 * SECOND_NS);
    ck_assert_uint_eq(fs->negative_ttl_ns, 120 * SECOND_NS);
    ck_assert_uint_eq(fs->refresh_after_ns, 3 * SECOND_NS);
    ck_assert_uint_eq(store->expire_after_write_ns, 345600 * SECOND_NS);
    ck_assert_uint_eq(store->expire_after_access_ns, 5 * MILLISECOND_NS);
    ck_assert_uint_eq(store->readahead_bytes, 6 * MIB);
    ck_assert_uint_eq(fs->max_read_bytes, 128 * KIB);
    ck_assert_str_eq(options.trace_path, "/a=b");

    char *const switches[] = {"require_mount", "serve_stale", "allow_other", "local_permissions"};
    const bool *const fields[] = {&options.require_mount, &fs->serve_stale, &options.allow_other,
                                  &options.local_permissions};
    for (size_t i = 0; i < COUNT_OF(switches); i++) {
        mount_with(switches[i]);
        for (size_t j = 0; j < COUNT_OF(fields); j++)
            ck_assert(*fields[j] == (i == j));
    }
}
END_TEST

START_TEST(the_tiers_get_their_options_and_paths_outlast_a_change_of_directory)
{
    const struct tiers_config *tiers = &store->tiers;

    ck_assert_int_eq(chdir("/usr"), 0);
    mount_with("disk=cache,disk_size=8T,disk_save=1m,"
               "rules=my.rules,writer=my.so,writer_arg=as typed");
    ck_assert(tiers->disk_bytes == 8 * TIB && options.disk_save_ns == 60 * SECOND_NS);
    ck_assert_str_eq(tiers->disk_path, "/usr/cache");
    ck_assert_str_eq(options.rules_path, "/usr/my.rules");
    ck_assert_str_eq(options.writer_path, "/usr/my.so");
    ck_assert_str_eq(options.writer_argument, "as typed");
    if (CREMA_HAS_MEMCACHED) {
        mount_with("shared=a:1+b:2,shared_key=/key,shared_name=n");
        ck_assert_str_eq(tiers->shared_servers, "a:1+b:2");
        ck_assert_str_eq(tiers->shared_key_path, "/key");
        ck_assert_str_eq(tiers->shared_name, "n");
    }
    mount_with("disk=d,disk_size=4M,auto_shrink");
    ck_assert(options.disk_save_ns == 4 * SECOND_NS && options.min_size_bytes == 256 * MIB);
}
END_TEST

START_TEST(each_word_makes_its_choice)
{
    mount_with("kernel_cache=never,io=uring,write=around");
    ck_assert(fs->kernel_cache == KERNEL_CACHE_NEVER && store->engine == ENGINE_URING);
    ck_assert(store->write_around);
    mount_with("kernel_cache=Always,io=THREADS");
    ck_assert(fs->kernel_cache == KERNEL_CACHE_ALWAYS && store->engine == ENGINE_THREADS);
    mount_with("kernel_cache");
    ck_assert(fs->kernel_cache == KERNEL_CACHE_ALWAYS);
}
END_TEST

START_TEST(the_last_value_wins_and_can_restore_a_default)
{
    mount_with("kernel_cache,io=uring,write=around,size=1M,ttl=0,expire_after_write=1,"
               "expire_after_access=1,kernel_cache=auto,io=auto,write=through,size=25%,ttl=5,"
               "expire_after_write=off,expire_after_access=forever");
    expect_defaults();
    mount_with("trace=first,trace=/second");
    ck_assert_str_eq(options.trace_path, "/second");
    mount_with("trace=first,trace=\"/a,b\"");
    ck_assert_str_eq(options.trace_path, "/a,b");
}
END_TEST

START_TEST(values_at_the_limits_are_taken)
{
    mount_with("size=1M,page_size=1M,readahead=0,max_read=4K");
    ck_assert(store->size_bytes == MIB && store->page_bytes == MIB && store->readahead_bytes == 0);
    mount_with("size=1024T,meta_size=100%,page_size=4096,readahead=off,max_read=4G");
    ck_assert(store->size_bytes == 1024 * TIB && fs->meta_bytes == memory_bytes);
    ck_assert(store->readahead_bytes == 0 && fs->max_read_bytes == MIB);
}
END_TEST

START_TEST(the_budgets_follow_memory_and_size)
{
    mount_with("size=100M");
    ck_assert_uint_eq(fs->meta_bytes, 32 * MIB);
    mount_with("size=20G");
    ck_assert_uint_eq(fs->meta_bytes, GIB);
    memory_bytes = 403 * MIB;
    mount_with("");
    ck_assert_uint_eq(store->size_bytes, 100 * MIB);
    memory_bytes = 2 * MIB;
    mount_with("");
    ck_assert_uint_eq(store->size_bytes, MIB);
}
END_TEST

START_TEST(the_other_ages_follow_ttl_and_never_pass_it)
{
    mount_with("ttl=200ms");
    ck_assert_uint_eq(fs->negative_ttl_ns, 200 * MILLISECOND_NS);
    ck_assert_uint_eq(fs->refresh_after_ns, 100 * MILLISECOND_NS);
    mount_with("negative_ttl=forever,refresh_after=1h,ttl=9");
    ck_assert(fs->negative_ttl_ns == 9 * SECOND_NS && fs->refresh_after_ns == 9 * SECOND_NS);
    mount_with("ttl=0");
    ck_assert(fs->ttl_ns == 0 && fs->negative_ttl_ns == 0 && fs->refresh_after_ns == 0);
    mount_with("ttl=forever");
    ck_assert(fs->ttl_ns == FOREVER_NS && fs->negative_ttl_ns == SECOND_NS);
}
END_TEST

START_TEST(generic_options_go_to_fuse_or_are_dropped)
{
    mount_with("defaults,noauto,nofail,_netdev,user,x-systemd.automount,X-mount.mkdir,comment=a");
    expect_defaults();
    mount_with("ro,size=1G,nosuid,noatime,fsname=data");
    ck_assert_str_eq(options.fuse_options, "ro,nosuid,noatime,fsname=data");
}
END_TEST

START_TEST(a_list_may_have_blanks_empty_items_and_protected_commas)
{
    mount_with(", size=1G ,,\ttrace=/a\\,b\\\\c\r\n");
    ck_assert_uint_eq(store->size_bytes, GIB);
    ck_assert_str_eq(options.trace_path, "/a,b\\c");
    mount_with("context=\"u:r:t:s0:c1,c2\",fsname=a\\,suid");
    ck_assert_str_eq(options.fuse_options, "context=\"u:r:t:s0:c1\\,c2\",fsname=a\\,suid");
}
END_TEST

START_TEST(flags_may_stand_anywhere_before_two_dashes)
{
    ck_assert_int_eq(PARSE("-osize=1G", "slow", "-f", "-o", "ttl=1", "-r", "--", "-d"), 0);
    ck_assert(options.foreground && store->size_bytes == GIB && fs->ttl_ns == SECOND_NS);
    ck_assert_str_eq(options.mount_point, "-d");
    ck_assert_str_eq(options.fuse_options, "ro");
    ck_assert(PARSE("slow", "fast", "--foreground") == 0 && options.foreground);
    ck_assert(PARSE("slow", "fast", "-d") == 0 && options.foreground);
    ck_assert_str_eq(options.fuse_options, "debug");
    ck_assert(PARSE("-fro", "ttl=1", "slow", "fast") == 0 && options.foreground);
    ck_assert_str_eq(options.fuse_options, "ro");
    char *checking[] = {"cremafs", "--check-rules", "my.rules", "-f", NULL};
    ck_assert_int_eq(parse(checking), 0);
    ck_assert_str_eq(options.check_arguments[1], "-f");
}
END_TEST

START_TEST(help_and_version_need_no_directories)
{
    ck_assert(PARSE("-h") == 0 && options.action == ACTION_HELP);
    ck_assert(PARSE("--help") == 0 && options.action == ACTION_HELP);
    ck_assert(PARSE("-V") == 0 && options.action == ACTION_VERSION);
    ck_assert(PARSE("--version") == 0 && options.action == ACTION_VERSION);
}
END_TEST

START_TEST(the_defaults_that_help_shows_are_the_true_ones)
{
    char *help;
    size_t size, shown = 0;
    FILE *stream = open_memstream(&help, &size);

    options_print_help(stream);
    fclose(stream);
    for (char *rest = strstr(help, "\n  size="), *line; (line = strsep(&rest, "\n"));) {
        char form[64];
        if (line[0] != ' ' || sscanf(line, "%63s", form) != 1 || !strchr(form, '=') ||
            isupper(strchr(form, '=')[1]) || strchr(form, '/'))
            continue;
        /* It is refused without a disk tier, and its default has a test above. */
        if (strcmp(form, "disk_save=4s") == 0)
            continue;
        mount_with(form);
        expect_defaults();
        shown++;
    }
    ck_assert_uint_ge(shown, 12);
    free(help);
}
END_TEST

static const struct {
    char *list;
    const char *words;
} refusals[] = {
    {"size=1048575", "bad option 'size=1048575'; size takes a size from 1M to 1024T"},
    {"fsname=a\"b,ro", "unclosed quote"},
    {"size=1025T", "from 1M to 1024T"},
    {"size=101%", "a share of memory"},
    {"size=0%", "'size=0%'"},
    {"size", "bad option 'size';"},
    {"size=", "bad option 'size=';"},
    {"meta_size=1K", "meta_size takes a size from 1M"},
    {"page_size=2K", "a power of two from 4K to 1M"},
    {"page_size=12K", "a power of two"},
    {"page_size=2M", "a power of two"},
    {"page_size=off", "a power of two"},
    {"ttl=off", "ttl takes a duration such as 500ms, 5s, 10m, 1h or 2d, or forever"},
    {"negative_ttl=-1", "negative_ttl takes a duration"},
    {"refresh_after", "refresh_after takes a duration"},
    {"expire_after_write=36501d", "or off"},
    {"expire_after_access", "or off"},
    {"readahead=5%", "readahead takes a size"},
    {"max_read=4095", "4K or more"},
    {"kernel_cache=", "never, always or auto"},
    {"write=back", "through or around"},
    {"io", "uring, threads or auto"},
    {"trace=", "the name of a file"},
    {"allow_other=0", "allow_other takes no value"},
    {"ro,tll=1,size=x", "unknown option 'tll'; did you mean 'ttl'?"},
    {"SIZE=1G", "did you mean 'size'?"},
    {"page-size=8K", "did you mean 'page_size'?"},
    {"read_ahead=0", "did you mean 'readahead'?"},
    {"compression=on", "unknown option 'compression'; cremafs --help lists them"},
    {"noatmie", "did you mean 'noatime'?"},
    {"defualts", "did you mean 'defaults'?"},
    {"netdev", "did you mean '_netdev'?"},
    {"systemd.automount", "did you mean 'x-systemd.automount'?"},
    {"fsnam=a", "did you mean 'fsname='?"},
    {"ro=1", "ro takes no value"},
    {"remount,ro", "remount is not supported"},
    {"writer_arg=a", "name one with writer="},
    {"min_size=1G", "min_size has no effect by itself; add auto_shrink"},
    {"metrics_label=a\\\"b", "letters, digits"},
    {"disk=d", "add disk_size="},
    {"disk=d,disk_size=3M", "from 4M to 8T"},
    {"disk=d,disk_size=9T", "from 4M to 8T"},
    {"disk_size=1G", "disk_size is for the disk tier"},
    {"disk_save=0", "disk_save is for the disk tier"},
    {"shared=a:1", CREMA_HAS_MEMCACHED ? "add shared_key=" : "needs the feature memcached"},
    {"shared_key=k", "shared_key is for the shared tier"},
    {"shared_name=n", "shared_name is for the shared tier"},
    {"rot", "unknown option 'rot'"},
};

START_TEST(a_bad_option_is_named_with_the_remedy)
{
    for (size_t i = 0; i < COUNT_OF(refusals); i++)
        expect_complaint(PARSE("slow", "fast", "-o", refusals[i].list), refusals[i].words);
}
END_TEST

START_TEST(a_long_value_leaves_room_for_the_remedy)
{
    static char list[100000] = "ttl=";

    memset(list + strlen(list), '9', sizeof(list) / 2);
    expect_complaint(PARSE("slow", "fast", "-o", list), "or forever");
    list[3] = '_';
    expect_complaint(PARSE("slow", "fast", "-o", list), "--help lists them");
}
END_TEST

START_TEST(a_bad_command_line_is_explained)
{
    expect_complaint(parse((char *[]){"cremafs", NULL}), "usage: cremafs BACKING MOUNTPOINT");
    expect_complaint(PARSE("slow"), "a backing directory and a mount point are needed");
    expect_complaint(PARSE("slow", "fast", "size=1G"), "unexpected argument 'size=1G'");
    expect_complaint(PARSE("slow", "fast", "--size"), "unknown flag '--size'");
    expect_complaint(PARSE("slow", "-xf", "fast"), "unknown flag '-xf'");
    expect_complaint(PARSE("slow", "fast", "--debug=1"), "unknown flag '--debug=1'");
    expect_complaint(PARSE("--check-rules"), "usage: cremafs --check-rules FILE");
    expect_complaint(PARSE("slow", "fast", "-o"), "-o needs a list of options");
    out_of_memory = true;
    expect_complaint(PARSE("slow", "fast", "-oro"), "out of memory");
    out_of_memory = false;
}
END_TEST

/* As a new daemon gets them. */
static int take_over(const char *changes, const char *directory)
{
    static char *words;
    char *argv[16];
    size_t bytes;

    free(words);
    ck_assert_int_eq(options_for_takeover(&options, "/slow", "/fast", changes, &words, &bytes), 0);
    argz_extract(words, bytes, argv);
    ck_assert_int_eq(parse(argv), 0);
    return options_change(&options, options.changes, directory);
}

START_TEST(options_pass_to_a_new_daemon_whatever_their_values_hold)
{
    mount_with("ro,writer=/a\\,b,writer_arg=\" x\\\\y,\\\"z\\\" \",context=\"a,b\",ttl=8s,nofail");
    char *argument = strdup(options.writer_argument), *fuse_options = strdup(options.fuse_options);
    for (int i = 0; i < 3; i++)
        ck_assert_msg(take_over("", "/") == 0, "%s", options.error);
    ck_assert_str_eq(options.writer_path, "/a,b");
    ck_assert_str_eq(options.writer_argument, argument);
    ck_assert_str_eq(options.fuse_options, fuse_options);
    ck_assert(fs->ttl_ns == 8 * SECOND_NS && !options.changes_size);
    free(argument);
    free(fuse_options);
}
END_TEST

START_TEST(changes_replace_or_remove_options_and_defaults_follow)
{
    mount_with("ro,ttl=8s,serve_stale,size=1G,page_size=8K");
    ck_assert_int_eq(take_over("ttl=2s,noserve_stale,nosize,rules=r,ro,page_size=8192", "/d"), 0);
    ck_assert(options.changes_size);
    ck_assert_int_eq(take_over("", "/"), 0);
    ck_assert(fs->refresh_after_ns == SECOND_NS && store->size_bytes == 2 * GIB);
    ck_assert(!fs->serve_stale && strcmp(options.rules_path, "/d/r") == 0);
    expect_complaint(take_over("rw", "/"), "rw cannot change on a live mount");
    expect_complaint(take_over("nopage_size", "/"), "page_size cannot change");
}
END_TEST

TCase *option_tests(void)
{
    TCase *tests = tcase_create("options");

    tcase_add_checked_fixture(tests, NULL, free_options);
    tcase_add_test(tests, two_directories_are_enough);
    tcase_add_test(tests, each_option_sets_its_own_field);
    tcase_add_test(tests, the_tiers_get_their_options_and_paths_outlast_a_change_of_directory);
    tcase_add_test(tests, each_word_makes_its_choice);
    tcase_add_test(tests, the_last_value_wins_and_can_restore_a_default);
    tcase_add_test(tests, values_at_the_limits_are_taken);
    tcase_add_test(tests, the_budgets_follow_memory_and_size);
    tcase_add_test(tests, the_other_ages_follow_ttl_and_never_pass_it);
    tcase_add_test(tests, generic_options_go_to_fuse_or_are_dropped);
    tcase_add_test(tests, a_list_may_have_blanks_empty_items_and_protected_commas);
    tcase_add_test(tests, flags_may_stand_anywhere_before_two_dashes);
    tcase_add_test(tests, help_and_version_need_no_directories);
    tcase_add_test(tests, the_defaults_that_help_shows_are_the_true_ones);
    tcase_add_test(tests, a_bad_option_is_named_with_the_remedy);
    tcase_add_test(tests, a_long_value_leaves_room_for_the_remedy);
    tcase_add_test(tests, a_bad_command_line_is_explained);
    tcase_add_test(tests, options_pass_to_a_new_daemon_whatever_their_values_hold);
    tcase_add_test(tests, changes_replace_or_remove_options_and_defaults_follow);
    return tests;
}
