#include "arguments.h"

#include <errno.h>
#include <getopt.h>
#include <stdlib.h>
#include <string.h>

#include "base/quantity.h"
#include "base/spelling.h"
#include "base/units.h"
#include "base/version.h"
#include "console.h"
#include "daemon/memory.h"
#include "pool.h"

#define SHORTEST_INTERVAL_NS (100 * MILLISECOND_NS)
#define LONGEST_INTERVAL_NS (3600 * SECOND_NS)
#define SEE_HELP "; see cremactl --help"

enum {
    USUAL_JOBS = 32,
    MOST_FRAMES = 1000000000
};

static const char help[] =
    "Usage: cremactl COMMAND [OPTION...] MOUNT\n"
    "       cremactl COMMAND [OPTION...] PATH...\n"
    "Watches and controls a mounted cremafs.\n"
    "\n"
    "Commands on a mount (any path in it will do):\n"
    "  stats MOUNT         show the hit ratio, memory, backing and tiers\n"
    "  top MOUNT           watch them live, with the hottest files; q quits\n"
    "  advise MOUNT        forecast the hit ratio with more or less memory\n"
    "  reset MOUNT         count from zero again; the cache stays as it is\n"
    "  resize MOUNT SIZE   change the budget, to such as 512M, 8G or 25%\n"
    "  restart MOUNT       pass the mount and its cache to a new daemon\n"
    "\n"
    "Commands on files, and on folders with all that is below them:\n"
    "  status PATH...      show how much of each file is cached\n"
    "  warm PATH...        load into the cache, even a full one\n"
    "  pin PATH...         load, and keep until changed or unpinned\n"
    "  unpin PATH...       let the policy decide again\n"
    "  evict PATH...       drop data and metadata, the kernel's too\n"
    "\n"
    "Options:\n"
    "      --json            stats, advise, status: print JSON\n"
    "  -s, --summary         status: print only the total\n"
    "  -f, --from FILE       take paths from FILE too, one a line; - is standard input\n"
    "  -0, --null            paths in FILE end with a NUL instead\n"
    "  -j, --jobs N          make N calls at once, 1 to 256 (default 32)\n"
    "  -q, --quiet           print only warnings and errors\n"
    "  -i, --interval TIME   top: time between frames, 100ms to 1h (default 1s)\n"
    "  -n, --count N         top: stop after N frames (default 1 if not on a terminal)\n"
    "  -o, --options LIST    restart: change these mount options; noNAME removes one\n"
    "  -h, --help            show this help\n"
    "  -V, --version         show the version\n"
    "\n"
    "Example:\n"
    "  cremactl warm /mnt/cached/dataset && cremactl top /mnt/cached\n"
    "\n"
    "See also cremactl(1).\n";

static const struct option flags[] = {
    {"json", no_argument, NULL, 'J'},           {"summary", no_argument, NULL, 's'},
    {"from", required_argument, NULL, 'f'},     {"null", no_argument, NULL, '0'},
    {"jobs", required_argument, NULL, 'j'},     {"quiet", no_argument, NULL, 'q'},
    {"interval", required_argument, NULL, 'i'}, {"count", required_argument, NULL, 'n'},
    {"options", required_argument, NULL, 'o'},  {"help", no_argument, NULL, 'h'},
    {"version", no_argument, NULL, 'V'},        {0},
};

enum operands {
    TAKES_PATHS,
    TAKES_MOUNT,
    TAKES_MOUNT_AND_SIZE
};

static const struct command {
    const char *name;
    bool (*run)(const struct request *request);
    enum operands operands;
    const char *flags; /* by their letters */
} commands[] = {
    {"stats", run_stats, TAKES_MOUNT, "J"},
    {"top", run_top, TAKES_MOUNT, "in"},
    {"advise", run_advise, TAKES_MOUNT, "J"},
    {"reset", run_reset, TAKES_MOUNT, "q"},
    {"resize", run_resize, TAKES_MOUNT_AND_SIZE, "q"},
    {"restart", run_restart, TAKES_MOUNT, "oq"},
    {"status", run_status, TAKES_PATHS, "f0jJs"},
    {"warm", run_warm, TAKES_PATHS, "f0jq"},
    {"pin", run_pin, TAKES_PATHS, "f0jq"},
    {"unpin", run_unpin, TAKES_PATHS, "f0jq"},
    {"evict", run_evict, TAKES_PATHS, "f0jq"},
};

static bool print_help(const struct request *request)
{
    (void)request;
    return fputs(help, stdout) >= 0;
}

static bool print_version(const struct request *request)
{
    (void)request;
    return fputs(VERSION_TEXT("cremactl"), stdout) >= 0;
}

static bool parse_count(const char *flag, const char *text, uint64_t most, uint64_t *count)
{
    *count = strtoull(text, NULL, 10);
    if (text[strspn(text, "0123456789")] || *count < 1 || *count > most)
        return complain("%s takes a number from 1 to %ju, not \"%s\"", flag, (uintmax_t)most, text);
    return true;
}

static bool add_options(const char *list, struct request *request)
{
    size_t length = strlen(request->options);
    size_t room = sizeof(request->options) - length;

    if ((size_t)snprintf(request->options + length, room, "%s%s", length ? "," : "", list) >= room)
        return complain("--options takes %zu bytes at most", sizeof(request->options) - 1);
    return true;
}

static bool take_flag(int letter, const char *value, struct request *request)
{
    uint64_t jobs;

    switch (letter) {
    case 'f':
        if (request->list_path)
            return complain("--from can be given only once");
        request->list_path = value;
        return true;
    case 'j':
        if (!parse_count("--jobs", value, POOL_MAX_THREADS, &jobs))
            return false;
        request->jobs = jobs;
        return true;
    case 'o':
        return add_options(value, request);
    case 'n':
        return parse_count("--count", value, MOST_FRAMES, &request->frame_count);
    case 'i':
        if (parse_duration(value, &request->interval_ns) < 0 ||
            request->interval_ns < SHORTEST_INTERVAL_NS ||
            request->interval_ns > LONGEST_INTERVAL_NS)
            return complain("--interval takes a time from 100ms to 1h, not \"%s\"", value);
        return true;
    default:
        request->wants_json |= letter == 'J';
        request->wants_summary |= letter == 's';
        request->list_has_nuls |= letter == '0';
        request->is_quiet |= letter == 'q';
        return true;
    }
}

static bool refuse_flag(const char *word)
{
    bool is_long = strncmp(word, "--", 2) == 0;

    if (optopt && is_long && strchr(word, '='))
        return complain("%.*s takes no value", (int)strcspn(word, "="), word);
    if (optopt)
        return complain("unknown option -%c" SEE_HELP, optopt);
    struct spelling spelling = {.typed = word + 2};
    for (const struct option *flag = flags; flag->name; flag++)
        spelling_offer(&spelling, flag->name);
    if (spelling.nearest)
        return complain("unknown option %s; did you mean --%s?", word, spelling.nearest);
    return complain("unknown option %s" SEE_HELP, word);
}

static const struct command *find_command(const char *name)
{
    struct spelling spelling = {.typed = name};

    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        if (strcmp(name, commands[i].name) == 0)
            return &commands[i];
        spelling_offer(&spelling, commands[i].name);
    }
    if (spelling.nearest)
        complain("unknown command \"%s\"; did you mean %s?", name, spelling.nearest);
    else
        complain("unknown command \"%s\"" SEE_HELP, name);
    return NULL;
}

static bool take_size(const char *text, struct request *request)
{
    int error = parse_share(text, memory_available_bytes(), &request->size_bytes);

    if (error == -EINVAL)
        return complain("\"%s\" is not a size such as 512M, 8G or 25%%", text);
    if (error || request->size_bytes < MIB)
        return complain("the size must be from 1M to 1024T, or up to 100%%, not \"%s\"", text);
    return true;
}

static bool take_operands(const struct command *command, struct request *request)
{
    if (request->list_has_nuls && !request->list_path)
        return complain("--null needs --from");
    switch (command->operands) {
    case TAKES_PATHS:
        return request->operand_count > 0 || request->list_path ||
               complain("%s takes paths in a mount, or --from FILE", command->name);
    case TAKES_MOUNT:
        return request->operand_count == 1 ||
               complain("%s takes one mount: cremactl %s MOUNT", command->name, command->name);
    default:
        if (request->operand_count != 2)
            return complain("resize takes a mount and a size: cremactl resize MOUNT SIZE");
        return take_size(request->operands[1], request);
    }
}

bool arguments_parse(int count, char **words, struct request *request)
{
    bool is_given[128] = {false};

    *request = (struct request){.jobs = USUAL_JOBS, .interval_ns = SECOND_NS};
    for (int letter; (letter = getopt_long(count, words, ":sf:0j:qi:n:o:hV", flags, NULL)) != -1;) {
        if (letter == 'h' || letter == 'V') {
            request->run = letter == 'h' ? print_help : print_version;
            return true;
        }
        if (letter == ':')
            return complain("%s needs a value", words[optind - 1]);
        if (letter == '?')
            return refuse_flag(words[optind - 1]);
        if (!take_flag(letter, optarg, request))
            return false;
        is_given[letter] = true;
    }
    if (optind >= count) {
        fputs(help, stderr);
        return false;
    }
    if (strcmp(words[optind], "help") == 0) {
        request->run = print_help;
        return true;
    }

    const struct command *command = find_command(words[optind]);
    if (!command)
        return false;
    for (const struct option *flag = flags; flag->name; flag++)
        if (is_given[flag->val] && !strchr(command->flags, flag->val))
            return complain("%s does not take --%s", command->name, flag->name);
    request->run = command->run;
    request->operands = words + optind + 1;
    request->operand_count = count - optind - 1;
    return take_operands(command, request);
}
