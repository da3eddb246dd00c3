/*
 * slowfs's commands, one a line. A command that is refused changes nothing and prints nothing. One
 * that is taken adds at most one rule, which names real operations and, to fail, a real errno.
 */
#include "fuzz.h"

#include "daemon/scratch.h"
#include "dev/slowfs/commands.h"

static struct slowfs fs;

static bool same_bytes(const void *a, const void *b, size_t size)
{
    return memcmp(a, b, size) == 0;
}

static void check_rule(const struct rule *rule)
{
    require(rule->operations && !(rule->operations & ~ALL_OPERATIONS));
    require(rule->action != ACTION_FAIL || (rule->value > 0 && strerrorname_np((int)rule->value)));
}

static void check_command(char *line, FILE *out)
{
    unsigned char faults[sizeof(fs.faults)], disguise[sizeof(fs.disguise)];
    size_t rules = fs.faults.rule_count;

    memcpy(faults, &fs.faults, sizeof(faults));
    memcpy(disguise, &fs.disguise, sizeof(disguise));
    rewind(out);
    if (commands_run(&fs, line, out)) {
        require(same_bytes(faults, &fs.faults, sizeof(faults)));
        require(same_bytes(disguise, &fs.disguise, sizeof(disguise)));
        require(ftell(out) == 0);
    }
    require(fs.faults.rule_count <= rules + 1 && fs.faults.rule_count <= MAX_RULES);
    require(fs.disguise.alias_count <= MAX_ALIASES && labs((long)fs.disguise.skew_s) <= INT32_MAX);
    if (fs.faults.rule_count > rules)
        check_rule(&fs.faults.rules[rules]);
}

int LLVMFuzzerInitialize(int *argc, char ***argv)
{
    (void)argc, (void)argv;
    scratch_enter();
    atexit(scratch_remove);
    scratch_write("file", "");
    fs.nodes.root.fd = AT_FDCWD;
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static char output[4096];
    FILE *out = fmemopen(output, sizeof(output), "w");
    char *text = copy_text(data, size);

    require(out);
    faults_init(&fs.faults);
    fs.disguise = (struct disguise){0};
    /* A slash or two dots would lead out of the scratch folder. */
    for (char *rest = text, *line; (line = strsep(&rest, "\n"));)
        if (!strchr(line, '/') && !strstr(line, ".."))
            check_command(line, out);
    fclose(out);
    free(text);
    return 0;
}
