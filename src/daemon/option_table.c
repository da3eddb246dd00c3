#include "daemon/option_table.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/quantity.h"

static int set_switch(struct options *options, const char *value, void *field)
{
    (void)options;
    *(bool *)field = true;
    return value ? -EINVAL : 0;
}

static int set_budget(struct options *options, const char *value, void *field)
{
    uint64_t *bytes = field;
    return value && parse_share(value, options->memory_bytes, bytes) == 0 && *bytes >= MIB
               ? 0
               : -EINVAL;
}

static bool is_off(const char *value)
{
    return value && strcasecmp(value, "off") == 0;
}

static int set_size(struct options *options, const char *value, void *field)
{
    (void)options;
    return value ? parse_size(is_off(value) ? "0" : value, field) : -EINVAL;
}

static int set_disk_size(struct options *options, const char *value, void *field)
{
    const uint64_t *bytes = field;
    if (set_size(options, value, field) < 0)
        return -EINVAL;
    return *bytes >= TIER_MIN_DISK_BYTES && *bytes <= TIER_MAX_DISK_BYTES ? 0 : -EINVAL;
}

static int set_page_size(struct options *options, const char *value, void *field)
{
    const uint64_t *bytes = field;
    if (set_size(options, value, field) < 0)
        return -EINVAL;
    bool is_power_of_two = (*bytes & (*bytes - 1)) == 0;
    return is_power_of_two && *bytes >= MIN_PAGE_BYTES && *bytes <= MAX_PAGE_BYTES ? 0 : -EINVAL;
}

static int set_max_read(struct options *options, const char *value, void *field)
{
    uint64_t bytes;
    if (set_size(options, value, &bytes) < 0 || bytes < MIN_PAGE_BYTES)
        return -EINVAL;
    *(unsigned *)field = min_u64(bytes, MAX_REQUEST_BYTES);
    return 0;
}

static int set_duration(struct options *options, const char *value, void *field)
{
    (void)options;
    return value ? parse_duration(value, field) : -EINVAL;
}

static int set_lifetime(struct options *options, const char *value, void *field)
{
    (void)options;
    return value ? parse_lifetime(value, field) : -EINVAL;
}

static int set_text(struct options *options, const char *value, void *field)
{
    (void)options;
    char **text = field;
    free(*text);
    *text = value && *value ? strdup(value) : NULL;
    return *text ? 0 : -EINVAL;
}

/* For what is used after the daemon has left its working directory. Symlinks may yet change. */
static int set_absolute_path(struct options *options, const char *value, void *field)
{
    char joined[2 * PATH_MAX];
    if (!value || !*value || *value == '/')
        return set_text(options, value, field);
    if (options->directory)
        snprintf(joined, PATH_MAX, "%s", options->directory);
    if (strlen(value) >= PATH_MAX || !(options->directory ? *joined : !!getcwd(joined, PATH_MAX)))
        return -EINVAL;
    stpcpy(stpcpy(strchr(joined, '\0'), joined[1] ? "/" : ""), value);
    return set_text(options, joined, field);
}

static int set_label(struct options *options, const char *value, void *field)
{
    size_t length = 0;
    while (value && value[length] &&
           (isalnum((unsigned char)value[length]) || strchr("_-./:@", value[length])))
        length++;
    if (length == 0 || value[length] || length >= sizeof(options->fs.metrics_label))
        return -EINVAL;
    stpcpy(field, value);
    return 0;
}

/* The index of `value` among the words, which end with NULL; or -EINVAL. */
static int choose(const char *value, const char *const *words)
{
    for (int i = 0; value && words[i]; i++)
        if (strcasecmp(value, words[i]) == 0)
            return i;
    return -EINVAL;
}

static int set_kernel_cache(struct options *options, const char *value, void *field)
{
    static const char *const words[] = {[KERNEL_CACHE_AUTO] = "auto",
                                        [KERNEL_CACHE_NEVER] = "never",
                                        [KERNEL_CACHE_ALWAYS] = "always",
                                        NULL};
    (void)options;
    int choice = choose(value ? value : "always", words);
    *(enum kernel_cache *)field = choice;
    return choice;
}

static int set_write(struct options *options, const char *value, void *field)
{
    static const char *const words[] = {"through", "around", NULL};
    (void)options;
    int choice = choose(value, words);
    *(bool *)field = choice == 1;
    return choice;
}

static int set_on_or_off(struct options *options, const char *value, void *field)
{
    static const char *const words[] = {"off", "on", NULL};
    (void)options;
    int choice = choose(value ? value : "on", words);
    *(bool *)field = choice == 1;
    return choice;
}

static int set_engine(struct options *options, const char *value, void *field)
{
    static const char *const words[] = {
        [ENGINE_AUTO] = "auto", [ENGINE_URING] = "uring", [ENGINE_THREADS] = "threads", NULL};
    (void)options;
    int choice = choose(value, words);
    *(enum engine_kind *)field = choice;
    return choice;
}

#define FIELD(name) offsetof(struct options, name)
#define BUDGET                                                                                     \
    "a size from 1M to 1024T, such as 512M or 2G, or a share of memory that is as large, such as " \
    "25%"
#define DURATION "a duration such as 500ms, 5s, 10m, 1h or 2d, or forever"
#define LIFETIME "a duration such as 500ms, 5s, 10m, 1h or 2d, or off"
#define SWITCH(name, help, field)                              \
    {                                                          \
        name, NULL, help, "no value", set_switch, FIELD(field) \
    }

static const struct option_spec specs[] = {
    {"size", "25%", "memory for file data", BUDGET, set_budget, FIELD(fs.store.size_bytes)},
    {"meta_size", "32M", "memory for names and attributes; 5% of size if that is more", BUDGET,
     set_budget, FIELD(fs.meta_bytes)},
    {"page_size", "4K", "unit of caching", "a power of two from 4K to 1M", set_page_size,
     FIELD(fs.store.page_bytes)},
    {"ttl", "5s", "longest time that an outside change may go unseen", DURATION, set_duration,
     FIELD(fs.ttl_ns)},
    {"negative_ttl", "1s", "the same for missing names; at most ttl", DURATION, set_duration,
     FIELD(fs.negative_ttl_ns)},
    {"refresh_after", "ttl/2", "a use after this age checks in the background", DURATION,
     set_duration, FIELD(fs.refresh_after_ns)},
    {"expire_after_write", "off", "drop a page this long after it was loaded or written", LIFETIME,
     set_lifetime, FIELD(fs.store.expire_after_write_ns)},
    {"expire_after_access", "off", "drop a page this long after its last use", LIFETIME,
     set_lifetime, FIELD(fs.store.expire_after_access_ns)},
    {"readahead", "32M", "largest window for one sequential reader; 0 is off",
     "a size such as 8M, or 0", set_size, FIELD(fs.store.readahead_bytes)},
    {"prefetch", "on", "on or off: fetch listings, attributes and small files ahead", "on or off",
     set_on_or_off, FIELD(fs.prefetch)},
    {"kernel_cache", "auto", "never, always or auto: let the kernel serve hot files",
     "never, always or auto", set_kernel_cache, FIELD(fs.kernel_cache)},
    {"write", "through", "through caches what is written; around only invalidates",
     "through or around", set_write, FIELD(fs.store.write_around)},
    {"io", "auto", "uring, threads or auto: how the backing is read", "uring, threads or auto",
     set_engine, FIELD(fs.store.engine)},
    {"max_read", "1M", "largest read that the kernel sends", "a size of 4K or more", set_max_read,
     FIELD(fs.max_read_bytes)},
    {"trace", "FILE", "record page accesses for cremasim", "the name of a file", set_absolute_path,
     FIELD(trace_path)},
    {"metrics_label", "NAME", "add the label mount=\"NAME\" to each metric",
     "up to 63 letters, digits and _-./:@", set_label, FIELD(fs.metrics_label)},
    {"rules", "FILE", "per-path ttl, expiry, pinning or no caching; SIGHUP reloads it",
     "the name of a file", set_absolute_path, FIELD(rules_path)},
    {"writer", "FILE", "a plug-in that sees each change, and may refuse it", "the name of a file",
     set_absolute_path, FIELD(writer_path)},
    {"writer_arg", "TEXT", "handed to that plug-in", "any text", set_text, FIELD(writer_argument)},
    {"disk", "FOLDER", "keep pages that leave memory in this folder", "the name of a folder",
     set_absolute_path, FIELD(disk_path)},
    {"disk_size", "SIZE", "the most that it may hold", "a size from 4M to 8T, such as 100G",
     set_disk_size, FIELD(fs.store.tiers.disk_bytes)},
    {"disk_save", "4s", "time allowed at a stop for saving memory's pages there", DURATION,
     set_duration, FIELD(disk_save_ns)},
    {"shared", "SERVERS", "share pages among hosts through these memcached servers",
     "HOST:PORT, or several joined by +", set_text, FIELD(shared_servers)},
    {"shared_key", "FILE", "the 32 secret bytes that seal them", "the name of a file",
     set_absolute_path, FIELD(shared_key_path)},
    {"shared_name", "TEXT", "the tree's name among hosts; by default its mount source and path",
     "any text", set_text, FIELD(shared_name)},
    SWITCH("auto_shrink", "give memory back while the system is short of it", auto_shrink),
    {"min_size", "size/8", "auto_shrink goes no lower than this", BUDGET, set_budget,
     FIELD(min_size_bytes)},
    {"pressure_cgroup", "FOLDER", "auto_shrink watches only this cgroup", "the name of a folder",
     set_absolute_path, FIELD(pressure_cgroup)},
    SWITCH("respawn", "replace a daemon that dies, under the same mount", respawn),
    SWITCH("replace_dead", "first remove a mount that a killed cremafs left there", replace_dead),
    SWITCH("require_mount", "refuse a backing that is not on a mount of its own", require_mount),
    SWITCH("serve_stale", "serve expired data while the backing is unreachable", fs.serve_stale),
    SWITCH("allow_other", "let other users in", allow_other),
    SWITCH("local_permissions", "accept that only modes and POSIX ACLs guard cached data",
           local_permissions),
};

const struct option_spec *option_find(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(specs); i++)
        if (strcmp(name, specs[i].name) == 0)
            return &specs[i];
    return NULL;
}

void option_offer_names(struct spelling *spelling)
{
    for (size_t i = 0; i < COUNT_OF(specs); i++)
        spelling_offer(spelling, specs[i].name);
}

int option_set(const struct option_spec *spec, struct options *options, const char *value)
{
    return spec->set(options, value, (char *)options + spec->offset);
}

const char *option_path(const struct option_spec *spec, const struct options *options)
{
    return spec->set == set_absolute_path ? *(char *const *)((const char *)options + spec->offset)
                                          : NULL;
}

void option_print_table(FILE *stream)
{
    for (const struct option_spec *spec = specs; spec < specs + COUNT_OF(specs); spec++) {
        char form[64];
        snprintf(form, sizeof(form), "%s%s%s", spec->name, spec->shown_default ? "=" : "",
                 spec->shown_default ? spec->shown_default : "");
        fprintf(stream, "  %-24s %s\n", form, spec->help);
    }
}
