/* cremasim replays access traces through libcrema's policy and its rivals. See docs/cremasim.md. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "report.h"

enum {
    EXIT_USAGE = 2
};

static int close_output(FILE *file, const char *name)
{
    bool failed = ferror(file);

    if (fclose(file) != 0 || failed)
        return complain(-EIO, "cannot write %s: %s", name, strerror(errno));
    return 0;
}

static int write_results(const struct sim_options *options, const struct trace *trace,
                         const struct replay_run *runs)
{
    if (options->svg_path && strcmp(options->svg_path, "-") == 0) {
        print_plot(stdout, options, trace, runs);
        return 0;
    }
    print_report(options, trace, runs);
    if (!options->svg_path)
        return 0;

    FILE *svg = fopen(options->svg_path, "we");
    if (!svg)
        return complain(-EIO, "cannot write %s: %s", options->svg_path, strerror(errno));
    print_plot(svg, options, trace, runs);
    return close_output(svg, options->svg_path);
}

static int replay_all(const struct sim_options *options, const struct trace *trace)
{
    size_t total = options->policy_count * options->size_count;
    struct replay_run *runs = calloc(total, sizeof(*runs));
    int error = runs ? 0 : -ENOMEM;

    for (size_t i = 0; i < total && !error; i++) {
        runs[i] = (struct replay_run){
            .policy = &options->policies[i / options->size_count],
            .pages = options->sizes[i % options->size_count],
            .seed = options->seed,
            .number = i + 1,
            .total = total,
        };
        error = runs[i].policy->replay(trace, &runs[i]);
    }
    clear_progress();
    error = error ? complain(error, "out of memory") : write_results(options, trace, runs);
    free(runs);
    return error;
}

static bool is_same_file(const char *path, const char *other_path)
{
    struct stat file, other;

    return stat(path, &file) == 0 && stat(other_path, &other) == 0 && file.st_dev == other.st_dev &&
           file.st_ino == other.st_ino;
}

static int simulate(struct sim_options *options)
{
    struct trace trace = {0};

    if (options->svg_path && is_same_file(options->svg_path, options->trace_path))
        return complain(-EINVAL, "--svg would overwrite the trace %s", options->trace_path);

    int error = read_trace(options->trace_path, options->format, options->page_bytes, &trace);
    if (!error)
        error = options_fit_sizes(options, &trace);
    if (!error)
        error = replay_all(options, &trace);
    trace_destroy(&trace);
    return error;
}

int main(int argc, char **argv)
{
    struct sim_options options;

    console_init();
    if (options_parse(&options, argc, argv) < 0)
        return EXIT_USAGE;
    if (!options.answered && simulate(&options) < 0)
        return EXIT_FAILURE;
    return close_output(stdout, "standard output") < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}
