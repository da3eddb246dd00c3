#include "daemon/options.h"

#include <errno.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/option_table.h"

#define UNSET UINT64_MAX
#define USAGE "cremafs BACKING MOUNTPOINT [-f] [-o OPTION,...]"
#define CHECK_USAGE "cremafs --check-rules FILE [PATH...]"

/* Passed on to libfuse. Those that end in '=' take a value. */
static const char *const fuse_options[] = {
    "ro",       "rw",         "suid",         "nosuid", "dev",          "nodev",
    "exec",     "noexec",     "sync",         "async",  "dirsync",      "atime",
    "noatime",  "allow_root", "auto_unmount", "debug",  "fsname=",      "subtype=",
    "context=", "fscontext=", "defcontext=",  "user=",  "rootcontext=", "default_permissions",
};

/* Meant for mount(8) or systemd, or of no effect on FUSE. So is everything that starts with x-. */
static const char *const ignored_options[] = {
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "relatime",
    "norelatime",
    "strictatime",
    "nostrictatime",
    "lazytime",
    "nolazytime",
    "diratime",
    "nodiratime",
    "nonempty",
    "silent",
    "loud",
    "iversion",
    "noiversion",
    "nomand",
    "comment=",
    "x-systemd.automount",
    "x-systemd.requires-mounts-for=",
};

static int __attribute__((format(printf, 2, 3)))
fail(struct options *options, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(options->error, sizeof(options->error), format, arguments);
    va_end(arguments);
    return -EINVAL;
}

static bool is_listed(const char *text, const char *const *names, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        size_t length = strlen(names[i]);
        if (strncmp(text, names[i], length) == 0 && (!text[length] || names[i][length - 1] == '='))
            return true;
    }
    return false;
}

/* Accepts NULL. */
static char *unquote(char *value)
{
    size_t length = value ? strlen(value) : 0;
    if (length < 2 || value[0] != '"' || value[length - 1] != '"')
        return value;
    value[length - 1] = '\0';
    return value + 1;
}

static int refuse_unknown(struct options *options, const char *name)
{
    struct spelling spelling = {.typed = name};
    if (strcmp(name, "remount") == 0)
        return fail(options, "remount is not supported; use cremactl resize for the size and "
                             "SIGHUP for the rules, or unmount and mount again");
    option_offer_names(&spelling);
    for (size_t i = 0; i < COUNT_OF(fuse_options); i++)
        spelling_offer(&spelling, fuse_options[i]);
    for (size_t i = 0; i < COUNT_OF(ignored_options); i++)
        spelling_offer(&spelling, ignored_options[i]);
    if (!spelling.nearest)
        return fail(options, "unknown option '%.64s'; cremafs --help lists them", name);
    if (strcmp(name, spelling.nearest) == 0)
        return fail(options, "%s takes no value", name);
    return fail(options, "unknown option '%.64s'; did you mean '%s'?", name, spelling.nearest);
}

static int apply_option(struct options *options, char *text)
{
    if (!*text || strncasecmp(text, "x-", 2) == 0 ||
        is_listed(text, ignored_options, COUNT_OF(ignored_options)))
        return 0;
    options->foreground |= strcmp(text, "debug") == 0;
    if (is_listed(text, fuse_options, COUNT_OF(fuse_options)))
        return fuse_opt_add_opt_escaped(&options->fuse_options, text)
                   ? fail(options, "out of memory")
                   : 0;
    char *value = text;
    const char *name = strsep(&value, "=");
    value = unquote(value);
    const struct option_spec *spec = option_find(name);
    if (!spec)
        return refuse_unknown(options, name);
    if (option_set(spec, options, value) < 0)
        return fail(options, "bad option '%s%s%.64s'; %s takes %s", name, value ? "=" : "",
                    value ? value : "", name, spec->accepts);
    return 0;
}

/* Splits at commas, except after a backslash or inside double quotes, as SELinux contexts need. */
static int apply_options(struct options *options, const char *list)
{
    char *text = calloc(1, strlen(list) + 1);
    if (!text)
        return fail(options, "out of memory");
    int error = 0;
    for (const char *at = list; !error && *at; at += *at == ',') {
        size_t length = 0;
        bool is_quoted = false;
        for (at += strspn(at, " \t"); *at && (*at != ',' || is_quoted); at++) {
            if (*at == '\\' && at[1])
                at++;
            else if (*at == '"')
                is_quoted = !is_quoted;
            text[length++] = *at;
        }
        while (length > 0 && strchr(" \t\r\n", text[length - 1]))
            length--;
        text[length] = '\0';
        error =
            is_quoted
                ? fail(options, "unclosed quote in '%.64s'; close it, or put a backslash before it",
                       text)
                : apply_option(options, text);
    }
    free(text);
    return error;
}

static int take_directory(struct options *options, const char *argument)
{
    if (options->mount_point)
        return fail(options, "unexpected argument '%.200s'; usage: " USAGE, argument);
    *(options->backing ? &options->mount_point : &options->backing) = argument;
    return 0;
}

static bool is_flag(const char *argument, const char *brief, const char *full)
{
    return strcmp(argument, brief) == 0 || strcmp(argument, full) == 0;
}

static int take_flag(struct options *options, const char *flag)
{
    if (is_flag(flag, "-h", "--help"))
        options->action = ACTION_HELP;
    else if (is_flag(flag, "-V", "--version"))
        options->action = ACTION_VERSION;
    else if (is_flag(flag, "-f", "--foreground"))
        options->foreground = true;
    else if (is_flag(flag, "-d", "--debug"))
        return apply_options(options, "debug");
    else if (is_flag(flag, "-r", "--read-only"))
        return apply_options(options, "ro");
    else if (strncmp(flag, "-o", 2) == 0 && flag[2])
        return apply_options(options, flag + 2);
    else if (strcmp(flag, "-o") == 0)
        return fail(options, "-o needs a list of options, as in -o size=1G");
    else
        return fail(options, "unknown flag '%.64s'; usage: " USAGE, flag);
    return 0;
}

static int take_check(struct options *options, char *const *arguments, int count)
{
    options->action = ACTION_CHECK_RULES;
    options->check_arguments = arguments;
    return count > 0 && !options->backing ? 0 : fail(options, "usage: " CHECK_USAGE);
}

static int take_arguments(struct options *options, int argc, char *const argv[])
{
    bool flags_ended = false;
    int error = 0;
    for (int i = 1; i < argc && !error; i++) {
        if (flags_ended || argv[i][0] != '-')
            error = take_directory(options, argv[i]);
        else if (strcmp(argv[i], "--") == 0)
            flags_ended = true;
        else if (strcmp(argv[i], "--check-rules") == 0)
            return take_check(options, argv + i + 1, argc - i - 1);
        else if (strcmp(argv[i], "-o") == 0 && i + 1 < argc)
            error = apply_options(options, argv[++i]);
        else
            error = take_flag(options, argv[i]);
    }
    return error;
}

static void derive_defaults(struct options *options)
{
    struct fs_config *fs = &options->fs;
    struct store_config *store = &fs->store;

    if (store->size_bytes == UNSET)
        store->size_bytes = max_u64(options->memory_bytes / 4 / MIB * MIB, MIB);
    if (fs->meta_bytes == UNSET)
        fs->meta_bytes = max_u64(32 * MIB, store->size_bytes / 20);
    if (!options->min_size_bytes)
        options->min_size_bytes = max_u64(store->size_bytes / 8, MIB);
    if (store->refresh_after_ns == UNSET)
        store->refresh_after_ns = fs->ttl_ns / 2;
    store->refresh_after_ns = min_u64(store->refresh_after_ns, fs->ttl_ns);
    fs->negative_ttl_ns = min_u64(fs->negative_ttl_ns, fs->ttl_ns);
    if (options->disk_save_ns == UNSET)
        options->disk_save_ns = 4 * SECOND_NS;
    store->has_rules = options->rules_path != NULL;
    store->tiers.disk_path = options->disk_path;
    store->tiers.shared_servers = options->shared_servers;
    store->tiers.shared_key_path = options->shared_key_path;
    store->tiers.shared_name = options->shared_name;
}

/* An option that would do nothing is a mistake. */
static int check_company(struct options *options)
{
    if (options->writer_argument && !options->writer_path)
        return fail(options, "writer_arg is for a plug-in; name one with writer=");
    if ((options->min_size_bytes || options->pressure_cgroup) && !options->auto_shrink)
        return fail(options, "%s has no effect by itself; add auto_shrink",
                    options->min_size_bytes ? "min_size" : "pressure_cgroup");
    bool has_disk_size = options->fs.store.tiers.disk_bytes > 0;
    if (options->disk_path && !has_disk_size)
        return fail(options, "disk needs a bound; add disk_size=, as in disk_size=100G");
    if ((has_disk_size || options->disk_save_ns != UNSET) && !options->disk_path)
        return fail(options, "%s is for the disk tier; name its folder with disk=",
                    has_disk_size ? "disk_size" : "disk_save");
    if (options->shared_servers && !options->shared_key_path)
        return fail(options, "shared needs a key; add shared_key=, a file of 32 random bytes");
    if ((options->shared_key_path || options->shared_name) && !options->shared_servers)
        return fail(options, "%s is for the shared tier; name its servers with shared=",
                    options->shared_name ? "shared_name" : "shared_key");
    return 0;
}

int options_parse(struct options *options, int argc, char *const argv[], uint64_t memory_bytes)
{
    *options = (struct options){
        .memory_bytes = memory_bytes,
        .disk_save_ns = UNSET,
        .fs.meta_bytes = UNSET,
        .fs.ttl_ns = 5 * SECOND_NS,
        .fs.negative_ttl_ns = SECOND_NS,
        .fs.store.size_bytes = UNSET,
        .fs.store.page_bytes = MIN_PAGE_BYTES,
        .fs.store.readahead_bytes = 32 * MIB,
        .fs.store.refresh_after_ns = UNSET,
    };
    int error = take_arguments(options, argc, argv);
    if (error || options->action != ACTION_MOUNT)
        return error;
    if (!options->mount_point)
        return fail(options, "a backing directory and a mount point are needed; usage: " USAGE);
    error = check_company(options);
    derive_defaults(options);
    return error;
}

void options_free(struct options *options)
{
    free(options->trace_path);
    free(options->rules_path);
    free(options->writer_path);
    free(options->writer_argument);
    free(options->pressure_cgroup);
    free(options->disk_path);
    free(options->shared_servers);
    free(options->shared_key_path);
    free(options->shared_name);
    free(options->fuse_options);
}

void options_print_help(FILE *stream)
{
    fputs("usage: " USAGE "\n       " CHECK_USAGE "\n\n"
          "Mounts a cached view of BACKING. Its hit rate is in MOUNTPOINT/.crema/stats.\n\n"
          "  -f, --foreground  stay in the foreground, and log to stderr\n"
          "  -d, --debug       the same, and print each request\n"
          "  -r, --read-only   the same as -o ro\n"
          "      --check-rules check a rules file, and show what it says of each PATH\n"
          "  -h, --help        print this\n"
          "  -V, --version     print the version\n\n"
          "Options, with their defaults:\n",
          stream);
    option_print_table(stream);
    fputs("\nSizes take K, M, G and T, in powers of 1024. Durations take ms, s, m, h and d.\n"
          "Generic mount options such as ro, noatime and suid work as usual.\n"
          "See also: man cremafs, man cremafs-rules, cremactl --help\n",
          stream);
}
