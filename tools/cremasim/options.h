/* The command line. */
#ifndef CREMASIM_OPTIONS_H
#define CREMASIM_OPTIONS_H

#include <stdbool.h>

#include "formats.h"
#include "replay.h"

enum {
    MAX_POLICIES = 16,
    MAX_SIZES = 1000,
};

enum output {
    OUTPUT_TABLE,
    OUTPUT_CSV,
    OUTPUT_JSON
};

struct sim_options {
    const char *trace_path;
    enum format format;
    uint64_t page_bytes; /* 0: the trace's own */
    struct policy_choice policies[MAX_POLICIES];
    size_t policy_count;
    uint64_t sizes[MAX_SIZES];
    size_t size_count;
    enum size_unit {
        SIZES_UNSET,
        SIZES_IN_PAGES,
        SIZES_IN_BYTES,
        SIZES_AUTO
    } size_unit;
    uint64_t seed;
    enum output output;
    const char *svg_path; /* or NULL */
    bool answered;        /* --help or --version: nothing more to do */
};

/* Both return 0, or -EINVAL after printing the fault. */
int options_parse(struct sim_options *options, int argc, char **argv);
/* Turns the sizes into pages, which takes knowing the trace. */
int options_fit_sizes(struct sim_options *options, const struct trace *trace);

#endif
