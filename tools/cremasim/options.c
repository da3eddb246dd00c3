#include "options.h"

#include <ctype.h>
#include <errno.h>
#include <getopt.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/version.h"

#define DEFAULT_FIXED_WINDOW 0.01

enum {
    AUTO_SIZES = 17, /* half an octave apart, from 1/256 of the trace's pages to all of them */
    MAX_PAGE_BYTES = 1 << 30,
};

static const char usage[] =
    "Usage: cremasim [OPTION...] --pages N[,N...] TRACE\n"
    "Replays TRACE (- for standard input) and prints the hit ratio at each cache size.\n"
    "\n"
    "  --pages N[,N...]    cache sizes in pages, or auto for a range that suits the trace\n"
    "  --size SIZE[,...]   cache sizes in bytes instead, such as 64M,1G\n"
    "  --policy NAME[,...] crema     the policy of cremafs and libcrema (the default)\n"
    "                      wtinylfu  the same with its window fixed at 1%, or as in wtinylfu:20\n"
    "                      lru       least recently used\n"
    "                      opt       Belady's optimum\n"
    "  --format NAME       auto (the default), keys, arc, fio or cremafs\n"
    "  --page-size SIZE    bytes in a page (default: a recording's own, else 4K)\n"
    "  --seed N            seeds the policy's hash (default: 1)\n"
    "  --csv, --json       print these in place of a table\n"
    "  --svg FILE          also draw the curves; with -, print only them\n"
    "  -h, --help, --version\n"
    "\n"
    "A trace is one decimal key a line, the ARC format, a fio iolog or a recording made with\n"
    "cremafs -o trace=FILE. It may be packed with gzip, xz or zstd.\n";

/* Returns what follows the number, or NULL if there is no number above 0. */
static const char *scan_positive(const char *text, uint64_t *number)
{
    char *end;

    errno = 0;
    *number = strtoull(text, &end, 10);
    return isdigit((unsigned char)*text) && !errno && *number > 0 ? end : NULL;
}

static int parse_count(const char *option, const char *text, uint64_t *count)
{
    const char *end = scan_positive(text, count);

    if (!end || *end)
        return complain(-EINVAL, "%s: \"%s\" is not a whole number from 1 to 2^64-1", option, text);
    return 0;
}

static int parse_bytes(const char *option, const char *text, uint64_t *bytes)
{
    static const char units[] = "KMGT";
    const char *end = scan_positive(text, bytes);
    const char *unit = end && *end ? strchr(units, toupper((unsigned char)*end)) : NULL;

    if (unit && __builtin_mul_overflow(*bytes, (uint64_t)1024 << 10 * (unit - units), bytes))
        return complain(-EINVAL, "%s: %s does not fit in 64 bits", option, text);
    if (unit)
        end += strcasecmp(end + 1, "iB") == 0 ? 2 : 1;
    if (!end || (*end && strcasecmp(end, "B") != 0))
        return complain(-EINVAL, "%s: \"%s\" is not a size such as 4096, 64K or 2G", option, text);
    return 0;
}

static char *next_item(char **list)
{
    char *item = strsep(list, ",");

    return item ? item + strspn(item, " ") : NULL;
}

static int parse_sizes(struct sim_options *options, enum size_unit unit, char *list)
{
    if (strcmp(list, "auto") == 0)
        unit = SIZES_AUTO;
    if (options->size_unit != SIZES_UNSET && options->size_unit != unit)
        return complain(-EINVAL, "give only one of --pages N, --size SIZE and --pages auto");
    options->size_unit = unit;
    for (char *item; unit != SIZES_AUTO && (item = next_item(&list));) {
        if (options->size_count == MAX_SIZES)
            return complain(-EINVAL, "more than %d sizes", MAX_SIZES);
        uint64_t *size = &options->sizes[options->size_count++];
        int error = unit == SIZES_IN_PAGES ? parse_count("--pages", item, size)
                                           : parse_bytes("--size", item, size);
        if (error)
            return error;
    }
    return 0;
}

static int parse_policy(const char *name, struct policy_choice *choice)
{
    static const char windowed[] = "wtinylfu:";
    static const struct policy_choice known[] = {
        {"crema", replay_policy, 0},
        {"wtinylfu", replay_policy, DEFAULT_FIXED_WINDOW},
        {"lru", replay_lru, 0},
        {"opt", replay_opt, 0},
    };

    for (size_t i = 0; i < sizeof(known) / sizeof(known[0]); i++) {
        if (strcasecmp(name, known[i].name) == 0) {
            *choice = known[i];
            return 0;
        }
    }
    if (strncasecmp(name, windowed, strlen(windowed)) != 0)
        return complain(-EINVAL, "--policy: \"%s\" is not crema, wtinylfu, lru or opt", name);

    char *end;
    double percent = strtod(name + strlen(windowed), &end);
    if (!(percent / 100 > 0 && percent <= 100) || (*end && strcmp(end, "%") != 0))
        return complain(-EINVAL, "--policy: the window in \"%s\" must be above 0 and at most 100",
                        name);
    *choice = (struct policy_choice){.replay = replay_policy, .fixed_window = percent / 100};
    snprintf(choice->name, sizeof(choice->name), "%s%g", windowed, percent);
    return 0;
}

static int parse_policies(struct sim_options *options, char *list)
{
    int error = 0;

    for (char *item; !error && (item = next_item(&list));) {
        if (options->policy_count == MAX_POLICIES)
            return complain(-EINVAL, "more than %d policies", MAX_POLICIES);
        error = parse_policy(item, &options->policies[options->policy_count++]);
    }
    return error;
}

static int parse_format(struct sim_options *options, const char *name)
{
    for (int format = 0; format < FORMAT_COUNT; format++) {
        if (strcasecmp(name, format_names[format]) == 0) {
            options->format = format;
            return 0;
        }
    }
    return complain(-EINVAL, "--format: \"%s\" is not auto, keys, arc, fio or cremafs", name);
}

static int parse_page_size(struct sim_options *options, const char *text)
{
    int error = parse_bytes("--page-size", text, &options->page_bytes);

    if (!error && options->page_bytes > MAX_PAGE_BYTES)
        return complain(-EINVAL, "--page-size: %s is above 1G", text);
    return error;
}

static int choose_output(struct sim_options *options, enum output output)
{
    if (options->output != OUTPUT_TABLE && options->output != output)
        return complain(-EINVAL, "give only one of --csv and --json");
    options->output = output;
    return 0;
}

static int set_trace(struct sim_options *options, const char *path)
{
    if (options->trace_path)
        return complain(-EINVAL, "one trace at a time, but got %s and %s", options->trace_path,
                        path);
    options->trace_path = path;
    return 0;
}

static int parse_option(struct sim_options *options, int option, const char *word)
{
    switch (option) {
    case 1: /* not an option */
        return set_trace(options, optarg);
    case 'n':
        return parse_sizes(options, SIZES_IN_PAGES, optarg);
    case 'b':
        return parse_sizes(options, SIZES_IN_BYTES, optarg);
    case 'p':
        return parse_policies(options, optarg);
    case 'f':
        return parse_format(options, optarg);
    case 'z':
        return parse_page_size(options, optarg);
    case 's':
        return parse_count("--seed", optarg, &options->seed);
    case 'c':
        return choose_output(options, OUTPUT_CSV);
    case 'j':
        return choose_output(options, OUTPUT_JSON);
    case 'g':
        options->svg_path = optarg;
        return 0;
    case 'h':
    case 'v':
        fputs(option == 'h' ? usage : VERSION_TEXT("cremasim"), stdout);
        options->answered = true;
        return 0;
    case ':':
        return complain(-EINVAL, "%s needs a value", word);
    default:
        return complain(-EINVAL, "cannot make sense of %s; see cremasim --help", word);
    }
}

int options_parse(struct sim_options *options, int argc, char **argv)
{
    static const struct option long_options[] = {
        {"pages", required_argument, NULL, 'n'},
        {"size", required_argument, NULL, 'b'},
        {"policy", required_argument, NULL, 'p'},
        {"format", required_argument, NULL, 'f'},
        {"page-size", required_argument, NULL, 'z'},
        {"seed", required_argument, NULL, 's'},
        {"csv", no_argument, NULL, 'c'},
        {"json", no_argument, NULL, 'j'},
        {"svg", required_argument, NULL, 'g'},
        {"help", no_argument, NULL, 'h'},
        {"version", no_argument, NULL, 'v'},
        {0},
    };

    *options = (struct sim_options){.seed = 1};
    /* The leading "-" keeps the arguments in order, so that optind tells which one is at fault. */
    for (int word = optind, option;
         (option = getopt_long(argc, argv, "-:h", long_options, NULL)) != -1; word = optind) {
        int error = parse_option(options, option, argv[word]);
        if (error || options->answered)
            return error;
    }
    for (; optind < argc; optind++)
        if (set_trace(options, argv[optind]) < 0)
            return -EINVAL;
    if (!options->trace_path)
        return complain(-EINVAL, "name a trace, or - for standard input; see cremasim --help");
    if (options->size_unit == SIZES_UNSET)
        return complain(-EINVAL, "give the cache's size: --pages N, --size 64M or --pages auto");
    if (options->output != OUTPUT_TABLE && options->svg_path && strcmp(options->svg_path, "-") == 0)
        return complain(-EINVAL, "--svg - leaves no room for --csv or --json: name a file");
    if (options->policy_count == 0)
        return parse_policy("crema", &options->policies[options->policy_count++]);
    return 0;
}

static void choose_sizes(struct sim_options *options, uint32_t page_count)
{
    for (int steps_down = AUTO_SIZES - 1; steps_down >= 0; steps_down--) {
        uint64_t pages = (uint64_t)ceil(page_count / exp2(steps_down / 2.0));
        if (options->size_count == 0 || pages > options->sizes[options->size_count - 1])
            options->sizes[options->size_count++] = pages;
    }
}

int options_fit_sizes(struct sim_options *options, const struct trace *trace)
{
    if (options->size_unit == SIZES_AUTO)
        choose_sizes(options, trace->page_count);
    for (size_t i = 0; options->size_unit == SIZES_IN_BYTES && i < options->size_count; i++) {
        if (options->sizes[i] < trace->page_bytes)
            return complain(-EINVAL, "--size: %llu bytes is less than one page of %llu",
                            (unsigned long long)options->sizes[i],
                            (unsigned long long)trace->page_bytes);
        options->sizes[i] /= trace->page_bytes;
    }
    options->size_unit = SIZES_IN_PAGES;
    return 0;
}
