#include "fs/ruling.h"

#include <errno.h>
#include <stdlib.h>

#include "base/log.h"
#include "fs/lending.h"
#include "fs/notify.h"
#include "fs/path.h"
#include "rules/rules.h"

/* Fills in the mount's own options where no rule speaks. Returns false without a path. */
static bool look_up(const struct fs *fs, const struct node *node, const char *last_name,
                    struct rule_settings *settings)
{
    const struct store_config *store = &fs->config.store;
    struct path path = {0};
    char *longer = NULL;

    *settings = (struct rule_settings){0};
    bool is_known = rules_count(fs->rules) == 0;
    if (!is_known && path_make(&fs->tree, node, '/', &path) == 0) {
        is_known = !last_name || asprintf(&longer, "%s/%s", path.text, last_name) >= 0;
        if (is_known) {
            *settings = rules_match(fs->rules, last_name ? longer : path.text);
            free(longer);
        }
        free(path.text);
    }
    if (!(settings->given & RULE_TTL))
        settings->ttl_ns = fs->config.ttl_ns;
    if (!(settings->given & RULE_EXPIRE_AFTER_WRITE))
        settings->expire_after_write_ns = store->expire_after_write_ns;
    if (!(settings->given & RULE_EXPIRE_AFTER_ACCESS))
        settings->expire_after_access_ns = store->expire_after_access_ns;
    return is_known;
}

static void renew_pin(struct contents *contents)
{
    struct fs *fs = contents->fs;
    if (!contents->is_pinned_by_rule || file_pin(contents->file) != -ENOSPC || fs->has_refused_pin)
        return;
    fs->has_refused_pin = true;
    log_line("the rules pin more than size can hold; the rest is cached as usual");
}

static void apply_to_file(struct contents *contents, const struct rule_settings *settings)
{
    struct file_settings wanted = {
        .refresh_after_ns = refresh_after_ns(contents->fs, settings->ttl_ns),
        .expire_after_write_ns = settings->expire_after_write_ns,
        .expire_after_access_ns = settings->expire_after_access_ns,
        .is_uncached = settings->nocache,
    };
    if (contents->is_pinned_by_rule && !settings->pin)
        file_unpin(contents->file);
    contents->is_pinned_by_rule = settings->pin;
    if (file_configure(contents->file, &wanted)) {
        notify_drop_pages_locked(contents);
        lending_end(contents);
    }
    renew_pin(contents);
}

void ruling_apply(struct fs *fs, struct node *node)
{
    struct rule_settings settings;
    if (!look_up(fs, node, NULL, &settings)) /* it keeps what it had under its last name */
        return;
    if (settings.ttl_ns < node->ttl_ns)
        notify_end_leases(fs, node);
    node->ttl_ns = settings.ttl_ns;
    node->is_uncached = settings.nocache;
    if (node->contents)
        apply_to_file(node->contents, &settings);
}

void ruling_review(struct contents *contents)
{
    if (contents->fs->wanted_sweeps > 0)
        ruling_apply(contents->fs, contents->node);
    else
        renew_pin(contents);
}

static bool visit(struct node *node, void *fs)
{
    ruling_apply(fs, node);
    return !((struct fs *)fs)->is_stopping;
}

static void run_sweep(struct job *job)
{
    struct fs *fs = container_of(job, struct fs, ruling_job);
    tree_lock(&fs->tree);
    for (; fs->wanted_sweeps > 0; fs->wanted_sweeps--)
        tree_visit(&fs->tree, visit, fs);
    tree_unlock(&fs->tree);
}

/* One may be running, and have passed some nodes; one more after it serves all who ask. */
static void start_sweep(struct fs *fs)
{
    if (fs->wanted_sweeps == 0)
        workers_submit(fs->chore_workers, &fs->ruling_job, run_sweep);
    fs->wanted_sweeps += fs->wanted_sweeps < 2;
}

void ruling_note_move(struct fs *fs, struct node *node)
{
    if (!node || rules_count(fs->rules) == 0)
        return;
    ruling_apply(fs, node);
    if (node->child_count > 0)
        start_sweep(fs);
}

struct validity ruling_missing(const struct fs *fs, const struct node *parent, const char *name)
{
    struct rule_settings settings = {.ttl_ns = fs->config.ttl_ns};
    if (parent && rules_given(fs->rules) & RULE_TTL && !look_up(fs, parent, name, &settings))
        settings.ttl_ns = 0;
    struct validity validity = validity_for(fs, settings.ttl_ns);
    validity.ttl_ns = min_u64(validity.ttl_ns, fs->config.negative_ttl_ns);
    return validity;
}

void fs_set_rules(struct fs *fs, struct rules *rules)
{
    tree_lock(&fs->tree);
    struct rules *old = fs->rules;
    fs->rules = rules_get(rules);
    fs->has_refused_pin = false;
    ruling_apply(fs, fs->tree.root);
    start_sweep(fs);
    tree_unlock(&fs->tree);
    rules_put(old);
}
