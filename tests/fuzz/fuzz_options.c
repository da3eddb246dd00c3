/*
 * The daemon's command line, one argument a line. A refusal has a reason. Settings that are taken
 * are within their limits, and come out the same when they are written down and parsed again. No
 * quoting makes libfuse see an option that the daemon should have judged.
 */
#include "fuzz.h"

#include <inttypes.h>

#include "base/quantity.h"
#include "daemon/option_table.h"

#define MEMORY_BYTES (8192 * MIB)

static void check_limits(const struct fs_config *fs)
{
    const struct store_config *store = &fs->store;

    require(store->size_bytes >= MIB && store->size_bytes <= MAX_SIZE_BYTES);
    require(fs->meta_bytes >= MIB && fs->meta_bytes <= MAX_SIZE_BYTES);
    require(store->page_bytes >= 4 * KIB && MIB % store->page_bytes == 0);
    require(store->readahead_bytes <= MAX_SIZE_BYTES && fs->max_read_bytes <= MIB);
    require(fs->ttl_ns <= FOREVER_NS);
    require(fs->negative_ttl_ns <= fs->ttl_ns && fs->refresh_after_ns <= fs->ttl_ns);
    require(store->expire_after_write_ns < FOREVER_NS);
    require(store->expire_after_access_ns < FOREVER_NS);
    require(fs->kernel_cache <= KERNEL_CACHE_ALWAYS && store->engine <= ENGINE_THREADS);
}

static void put_duration(FILE *list, const char *name, uint64_t ns)
{
    fprintf(list, ",%s=%" PRIu64 ".%09" PRIu64, name, ns / SECOND_NS, ns % SECOND_NS);
}

/* The caller frees the list. */
static char *write_down(const struct options *options)
{
    const struct store_config *store = &options->fs.store;
    char *text;
    size_t size;
    FILE *list = open_memstream(&text, &size);

    require(list);
    fprintf(list, "size=%" PRIu64 ",meta_size=%" PRIu64 ",page_size=%" PRIu64 ",readahead=%" PRIu64,
            store->size_bytes, options->fs.meta_bytes, store->page_bytes, store->readahead_bytes);
    put_duration(list, "ttl", options->fs.ttl_ns);
    put_duration(list, "negative_ttl", options->fs.negative_ttl_ns);
    put_duration(list, "refresh_after", options->fs.refresh_after_ns);
    put_duration(list, "expire_after_write", store->expire_after_write_ns);
    put_duration(list, "expire_after_access", store->expire_after_access_ns);
    if (options->trace_path) {
        fputs(",trace=", list);
        for (const char *at = options->trace_path; *at; at++)
            fprintf(list, "\\%c", *at);
    }
    fclose(list);
    return text;
}

static void check_round_trip(const struct options *options)
{
    char *list = write_down(options);
    struct options again;

    require(options_parse(&again, 5, (char *[]){"cremafs", "a", "b", "-o", list}, MIB) == 0);
    char *list_again = write_down(&again);
    require(strcmp(list, list_again) == 0);
    options_free(&again);
    free(list_again);
    free(list);
}

static int check_fuse_option(void *context, const char *option, int key, struct fuse_args *kept)
{
    char *name = copy_text(option, strcspn(option, "="));

    (void)context, (void)key, (void)kept;
    require(*name && !option_find(name));
    free(name);
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct arguments arguments = arguments_from_lines(data, size);
    struct options options;
    int error = options_parse(&options, arguments.count, arguments.values, MEMORY_BYTES);

    require(error <= 0 && (error < 0) == (options.error[0] != '\0'));
    require(strlen(options.error) < OPTIONS_ERROR_BYTES - 1); /* the remedy was not cut off */
    if (!error && options.action == ACTION_MOUNT) {
        require(options.backing && options.mount_point);
        check_limits(&options.fs);
        check_round_trip(&options);
    }
    if (!error && options.fuse_options) {
        struct fuse_args fuse = FUSE_ARGS_INIT(3, ((char *[]){"", "-o", options.fuse_options}));
        require(fuse_opt_parse(&fuse, NULL, NULL, check_fuse_option) == 0);
        fuse_opt_free_args(&fuse);
    }
    options_free(&options);
    arguments_free(&arguments);
    return 0;
}
