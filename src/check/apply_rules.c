#include "check/apply_rules.h"

#include <errno.h>

#include "base/log.h"
#include "kernel/lending.h"
#include "kernel/notify.h"

static void renew_pin(struct checker *checker, struct contents *contents)
{
    assert_held(&checker->tree->lock);
    if (!contents->is_pinned_by_rule || file_pin(contents->file) != -ENOSPC ||
        checker->has_refused_pin)
        return;
    checker->has_refused_pin = true;
    log_line("the rules pin more than size can hold; the rest is cached as usual");
}

static void apply_to_file(struct checker *checker, struct contents *contents,
                          const struct rule_settings *rule)
{
    const struct store_config *mount = store_config(checker->files->store);
    struct file_settings wanted = {
        .expire_after_write_ns = rule->given & RULE_EXPIRE_AFTER_WRITE
                                     ? rule->expire_after_write_ns
                                     : mount->expire_after_write_ns,
        .expire_after_access_ns = rule->given & RULE_EXPIRE_AFTER_ACCESS
                                      ? rule->expire_after_access_ns
                                      : mount->expire_after_access_ns,
        .is_uncached = rule->nocache,
    };
    if (contents->is_pinned_by_rule && !rule->pin)
        file_unpin(contents->file);
    contents->is_pinned_by_rule = rule->pin;
    if (file_configure(contents->file, &wanted)) {
        page_cache_drop(&contents->page_cache);
        lending_end(&contents->page_cache);
    }
    renew_pin(checker, contents);
}

void apply_rules(struct checker *checker, struct node *node)
{
    struct rule_settings rule;
    if (!match_rules(checker->tree, node, NULL, &rule)) /* it keeps what its last name gave it */
        return;
    if (rule.ttl_ns < node->ttl_ns)
        notify_end_leases_later(checker->kernel, node);
    node->ttl_ns = rule.ttl_ns;
    node->is_uncached = rule.nocache;
    if (node->is_compacted && rule.given & ~RULE_TTL) /* it was compacted under no such rule */
        contents_create(checker->files, node);
    if (node->contents)
        apply_to_file(checker, node->contents, &rule);
}

struct contents *node_contents(struct checker *checker, struct node *node)
{
    assert_held(&checker->tree->lock);
    if (!node->contents && contents_create(checker->files, node))
        apply_rules(checker, node);
    return node->contents;
}

int node_expand(struct checker *checker, struct node *node)
{
    return !node->is_compacted || node_contents(checker, node) ? 0 : -ENOMEM;
}

void apply_rules_to_open_file(struct checker *checker, struct contents *contents)
{
    if (checker->wanted_sweeps > 0)
        apply_rules(checker, contents->node);
    else
        renew_pin(checker, contents);
}

static bool visit(struct node *node, void *context)
{
    struct checker *checker = context;
    apply_rules(checker, node);
    return !checker->kernel->pools->is_stopping;
}

static void run_sweep(struct job *job)
{
    struct checker *checker = container_of(job, struct checker, sweep_job);
    tree_lock(checker->tree);
    for (; checker->wanted_sweeps > 0; checker->wanted_sweeps--)
        tree_visit(checker->tree, visit, checker);
    tree_unlock(checker->tree);
}

/* A sweep that is running has passed some nodes already, so one more has to follow it. */
static void start_sweep(struct checker *checker)
{
    if (checker->wanted_sweeps == 0)
        workers_submit(checker->kernel->pools->jobs, &checker->sweep_job, run_sweep);
    checker->wanted_sweeps += checker->wanted_sweeps < 2;
}

void apply_rules_after_move(struct checker *checker, struct node *node)
{
    if (!node || rules_count(checker->tree->rules) == 0)
        return;
    apply_rules(checker, node);
    if (node->child_count > 0)
        start_sweep(checker);
}

void apply_new_rules(struct checker *checker, struct rules *rules)
{
    struct tree *tree = checker->tree;
    tree_lock(tree);
    struct rules *old = tree->rules;
    tree->rules = rules_get(rules);
    checker->has_refused_pin = false;
    apply_rules(checker, tree->root);
    start_sweep(checker);
    tree_unlock(tree);
    rules_put(old);
}
