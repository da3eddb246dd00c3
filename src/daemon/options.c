#include "daemon/options.h"

#include <argz.h>
#include <errno.h>
#include <getopt.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/option_table.h"

#define UNSET UINT64_MAX
#define OPERAND 1 /* what getopt_long gives for a word that is no flag */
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
        return fail(options,
                    "remount is not supported; use cremactl restart -o, or cremactl resize "
                    "for the size and SIGHUP for the rules");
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

static bool is_ignored(const char *text)
{
    return !*text || strncasecmp(text, "x-", 2) == 0 ||
           is_listed(text, ignored_options, COUNT_OF(ignored_options));
}

static bool has_name(const char *text, const char *name)
{
    return strcspn(text, "=") == strlen(name) && strncmp(text, name, strlen(name)) == 0;
}

static void forget_given(struct options *options, const char *name)
{
    for (char *text = NULL; (text = argz_next(options->given, options->given_bytes, text));) {
        if (has_name(text, name)) {
            argz_delete(&options->given, &options->given_bytes, text);
            return;
        }
    }
}

static int note_given(struct options *options, const char *name, const char *value)
{
    const char *quote = value && strpbrk(value, "\" \t\r\n") ? "\"" : ""; /* which keeps them */
    char *text = NULL;
    bool is_noted = (!value || asprintf(&text, "%s=%s%s%s", name, quote, value, quote) >= 0) &&
                    argz_add(&options->given, &options->given_bytes, value ? text : name) == 0;
    free(text);
    return is_noted ? 0 : fail(options, "out of memory");
}

static int apply_option(struct options *options, char *text)
{
    if (is_ignored(text))
        return 0;
    options->auto_unmount |= strcmp(text, "auto_unmount") == 0;
    options->debug |= strcmp(text, "debug") == 0;
    options->foreground |= options->debug;
    if (is_listed(text, fuse_options, COUNT_OF(fuse_options)))
        return fuse_opt_add_opt_escaped(&options->fuse_options, text)
                   ? fail(options, "out of memory")
                   : note_given(options, text, NULL);
    char *value = text;
    const char *name = strsep(&value, "=");
    value = unquote(value);
    const struct option_spec *spec = option_find(name);
    if (!spec)
        return refuse_unknown(options, name);
    if (option_set(spec, options, value) < 0)
        return fail(options, "bad option '%s%s%.64s'; %s takes %s", name, value ? "=" : "",
                    value ? value : "", name, spec->accepts);
    forget_given(options, name);
    return note_given(options, name,
                      option_path(spec, options) ? option_path(spec, options) : value);
}

/* Splits at commas, except after a backslash or inside double quotes, as SELinux contexts need. */
static int split_options(struct options *options, const char *list,
                         int (*apply)(struct options *options, char *text))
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
                : apply(options, text);
    }
    free(text);
    return error;
}

static int apply_options(struct options *options, const char *list)
{
    return split_options(options, list, apply_option);
}

static int take_directory(struct options *options, const char *argument)
{
    if (options->mount_point)
        return fail(options, "unexpected argument '%.200s'; usage: " USAGE, argument);
    *(options->backing ? &options->mount_point : &options->backing) = argument;
    return 0;
}

static int take_flag(struct options *options, int letter, const char *word)
{
    switch (letter) {
    case OPERAND:
        return take_directory(options, optarg);
    case 'h':
    case 'V':
        options->action = letter == 'h' ? ACTION_HELP : ACTION_VERSION;
        return 0;
    case 'f':
        options->foreground = true;
        return 0;
    case 'd':
        return apply_options(options, "debug");
    case 'r':
        return apply_options(options, "ro");
    case 'o':
        return apply_options(options, optarg);
    case 'T':
        options->changes = optarg;
        return 0;
    default:
        return optopt == 'o' ? fail(options, "-o needs a list of options, as in -o size=1G")
                             : fail(options, "unknown flag '%.64s'; usage: " USAGE, word);
    }
}

static int take_check(struct options *options, char *const *arguments, int count)
{
    options->action = ACTION_CHECK_RULES;
    options->check_arguments = arguments;
    return count > 0 && !options->backing ? 0 : fail(options, "usage: " CHECK_USAGE);
}

static int take_arguments(struct options *options, int argc, char *const argv[])
{
    static const struct option flags[] = {
        {"foreground", no_argument, NULL, 'f'},      {"debug", no_argument, NULL, 'd'},
        {"read-only", no_argument, NULL, 'r'},       {"check-rules", no_argument, NULL, 'C'},
        {"take-over", required_argument, NULL, 'T'}, {"help", no_argument, NULL, 'h'},
        {"version", no_argument, NULL, 'V'},         {0},
    };
    int error = 0;

    optind = 0; /* starts afresh */
    /* The leading "-" keeps the arguments in order, so that optind tells which one is at fault. */
    for (int word = 1, letter;
         !error && (letter = getopt_long(argc, argv, "-:fdro:hV", flags, NULL)) != -1;
         word = optind) {
        if (letter == 'C')
            return take_check(options, argv + optind, argc - optind);
        error = take_flag(options, letter, argv[word]);
    }
    while (!error && optind < argc)
        error = take_directory(options, argv[optind++]);
    return error;
}

static void derive_defaults(struct options *options)
{
    struct fs_config *fs = &options->fs;
    struct store_config *store = &fs->store;

    if (store->size_bytes == UNSET)
        store->size_bytes = max_u64(options->memory_bytes / 4 / MIB * MIB, MIB);
    fs->is_meta_size_given = fs->meta_bytes != UNSET;
    if (!fs->is_meta_size_given)
        fs->meta_bytes = max_u64(32 * MIB, store->size_bytes / 20);
    if (!options->min_size_bytes)
        options->min_size_bytes = max_u64(store->size_bytes / 8, MIB);
    if (fs->refresh_after_ns == UNSET)
        fs->refresh_after_ns = fs->ttl_ns / 2;
    fs->refresh_after_ns = min_u64(fs->refresh_after_ns, fs->ttl_ns);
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
    if (options->shared_servers && !CREMA_HAS_MEMCACHED)
        return fail(options, "shared needs the feature memcached, which this build lacks");
    if (options->shared_servers && !options->shared_key_path)
        return fail(options, "shared needs a key; add shared_key=, a file of 32 random bytes");
    if ((options->shared_key_path || options->shared_name) && !options->shared_servers)
        return fail(options, "%s is for the shared tier; name its servers with shared=",
                    options->shared_name ? "shared_name" : "shared_key");
    return 0;
}

static void set_defaults(struct options *options, uint64_t memory_bytes)
{
    *options = (struct options){
        .memory_bytes = memory_bytes,
        .disk_save_ns = UNSET,
        .fs.meta_bytes = UNSET,
        .fs.prefetch = true,
        .fs.ttl_ns = 5 * SECOND_NS,
        .fs.negative_ttl_ns = SECOND_NS,
        .fs.store.size_bytes = UNSET,
        .fs.store.page_bytes = MIN_PAGE_BYTES,
        .fs.store.readahead_bytes = 32 * MIB,
        .fs.refresh_after_ns = UNSET,
    };
}

int options_parse(struct options *options, int argc, char *const argv[], uint64_t memory_bytes)
{
    set_defaults(options, memory_bytes);
    int error = take_arguments(options, argc, argv);
    if (error || options->action != ACTION_MOUNT)
        return error;
    if (!options->mount_point)
        return fail(options, "a backing directory and a mount point are needed; usage: " USAGE);
    error = check_company(options);
    derive_defaults(options);
    return error;
}

static int refuse_change(struct options *options, const char *text)
{
    return fail(options, "%.*s cannot change on a live mount; unmount and mount again",
                (int)min_u64(strcspn(text, "="), 64), text);
}

static bool is_given(const struct options *options, const char *wanted)
{
    for (char *text = NULL; (text = argz_next(options->given, options->given_bytes, text));)
        if (strcmp(text, wanted) == 0)
            return true;
    return false;
}

static int note_change(struct options *options, char *text)
{
    bool removes = strncmp(text, "no", 2) == 0 && option_find(text + 2);
    const char *name = removes ? text + 2 : text;

    options->changes_size |= has_name(name, "size");
    options->changes_trace |= has_name(name, "trace");
    if (is_listed(text, fuse_options, COUNT_OF(fuse_options)))
        return is_given(options, text) ? 0 : refuse_change(options, text);
    if (!removes)
        return apply_option(options, text);
    forget_given(options, name);
    return 0;
}

/*
 * The list is edited first and then applied afresh, so that defaults follow what they derive from.
 */
int options_change(struct options *options, const char *changes, const char *directory)
{
    const struct options old = *options;

    options->directory = directory;
    int error = split_options(options, changes, note_change);
    if (error)
        return error;
    struct options edited = *options;
    set_defaults(options, old.memory_bytes);
    options->backing = old.backing;
    options->mount_point = old.mount_point;
    options->foreground = old.foreground;
    options->changes = old.changes;
    options->changes_size = edited.changes_size;
    options->changes_trace = edited.changes_trace;
    for (char *text = edited.given, *next; !error && text; text = next) {
        next = argz_next(edited.given, edited.given_bytes, text);
        error = apply_option(options, text);
    }
    options_free(&edited);
    if (!error && options->fs.store.page_bytes != old.fs.store.page_bytes)
        error = refuse_change(options, "page_size");
    if (!error && options->fs.max_read_bytes != old.fs.max_read_bytes)
        error = refuse_change(options, "max_read");
    if (!error && options->allow_other != old.allow_other)
        error = refuse_change(options, "allow_other");
    if (!error)
        error = check_company(options);
    derive_defaults(options);
    return error;
}

/* Returns NULL without memory. */
static char *join_given(const struct options *options)
{
    char *list = calloc(2, options->given_bytes + 1);
    char *end = list;

    for (size_t at = 0; list && at + 1 < options->given_bytes; at++) {
        char letter = options->given[at];
        if (letter && strchr(",\\\"", letter))
            *end++ = '\\';
        *end++ = (char)(letter ? letter : ',');
    }
    return list;
}

int options_for_takeover(const struct options *options, const char *backing,
                         const char *mount_point, const char *changes, char **words,
                         size_t *word_bytes)
{
    char *list = join_given(options);
    const char *line[] = {"cremafs", backing,       mount_point, "-o",
                          list,      "--take-over", changes,     options->foreground ? "-f" : NULL,
                          NULL};
    int error = list ? -argz_create((char *const *)line, words, word_bytes) : -ENOMEM;
    free(list);
    return error;
}

void options_free(struct options *options)
{
    free(options->given);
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
