/*
 * cremasim's command line, one argument a line. A refusal is one line of text. What is taken is
 * within the limits and gives sizes of a page or more, and each policy's name is one that --policy
 * takes for that policy.
 */
#include "fuzz.h"

#include <getopt.h>

#include "cremasim/options.h"

/* The parser only needs three different addresses. */
#define NEVER_RUN(name)                                         \
    int name(const struct trace *trace, struct replay_run *run) \
    {                                                           \
        (void)trace, (void)run;                                 \
        fuzz_fail(__FILE__, __LINE__, #name);                   \
    }
NEVER_RUN(replay_policy)
NEVER_RUN(replay_lru)
NEVER_RUN(replay_opt)

static bool parse(struct sim_options *options, int argc, char **argv)
{
    optind = 0; /* starts getopt afresh */
    capture_begin();
    int error = options_parse(options, argc, argv);
    capture_end(error < 0);
    return !error && !options->answered;
}

static void check_policy(struct policy_choice choice)
{
    struct sim_options again;

    require(choice.fixed_window >= 0 && choice.fixed_window <= 1);
    require(
        parse(&again, 5, (char *[]){"cremasim", "--pages=1", "--policy", choice.name, "-", NULL}));
    require(again.policy_count == 1 && again.policies[0].replay == choice.replay);
    require((again.policies[0].fixed_window > 0) == (choice.fixed_window > 0));
    require(strcmp(again.policies[0].name, choice.name) == 0);
}

static void check_sizes(struct sim_options *options, uint32_t page_count)
{
    struct trace trace = {.page_count = page_count,
                          .page_bytes = options->page_bytes ? options->page_bytes : 4096};

    capture_begin();
    int error = options_fit_sizes(options, &trace);
    capture_end(error < 0);
    require(options->size_count >= 1 && options->size_count <= MAX_SIZES);
    for (size_t i = 0; !error && i < options->size_count; i++)
        require(options->sizes[i] >= 1);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct arguments arguments = arguments_from_lines(data, size);
    struct sim_options options;

    if (parse(&options, arguments.count, arguments.values)) {
        require(options.trace_path && options.format < FORMAT_COUNT);
        require(options.page_bytes <= 1 << 30);
        require(options.policy_count >= 1 && options.policy_count <= MAX_POLICIES);
        for (size_t i = 0; i < options.policy_count; i++)
            check_policy(options.policies[i]);
        check_sizes(&options, size);
    }
    arguments_free(&arguments);
    return 0;
}
