/*
 * A node cannot go while the kernel knows it, so trimming mostly means asking the kernel to drop a
 * name; its FORGET then frees the node. Sweeps go from the least recently used name on, and take
 * what is cheap to lose first, so that a `find` does not push out the files that hold pages.
 */
#include "fs/trim.h"

#include <string.h>

#include "fs/busy.h"
#include "fs/contents.h"
#include "fs/fact.h"

/* In eighths of meta_size. The headroom is for what arrives while the kernel is being asked. */
enum {
    START_EIGHTHS = 7,
    GOAL_EIGHTHS = 6
};

#define PAUSE_NS (10 * MILLISECOND_NS)
#define PAUSE_AFTER_FAILURE_NS (250 * MILLISECOND_NS)

enum severity {
    PLAIN_NAMES,
    DIRECTORIES_TOO,
    CACHED_FILES_TOO,
    SEVERITIES
};

struct sweep {
    struct fs *fs;
    enum severity severity;
    struct busy busy;
    int64_t excess_bytes;
};

static bool may_take(const struct sweep *sweep, const struct entry *entry)
{
    const struct node *node = entry->node;
    if (!node)
        return true;
    if (node->references || node->child_count)
        return false;
    if (node->contents && file_is_pinned(node->contents->file))
        return false;
    if (node->contents && file_has_pages(node->contents->file) &&
        sweep->severity < CACHED_FILES_TOO)
        return false;
    if (!node->lookups)
        return true;
    if (S_ISDIR(node->status.stat.st_mode) && sweep->severity < DIRECTORIES_TOO)
        return false;
    return !busy_includes(&sweep->busy, sweep->fs, entry);
}

/* Called with the tree's lock, which it lets go of meanwhile. */
static void visit(struct sweep *sweep, struct entry *entry)
{
    struct fs *fs = sweep->fs;
    struct tree *tree = &fs->tree;
    uint64_t used_bytes = tree->used_bytes;
    uint64_t parent_id = entry->parent->id;
    char name[PATH_MAX] = "";

    if (entry->node)
        facts_drop(tree, entry->node);
    if (may_take(sweep, entry)) {
        count(&fs->counters, COUNT_META_EVICTIONS, 1);
        if (entry->node && entry->node->lookups) {
            /* A name that stayed when asked before is in use, and frees nothing. */
            if (!entry->is_leaving)
                sweep->excess_bytes -= (int64_t)(entry_bytes(entry) + node_bytes(entry->node));
            entry->is_leaving = true;
            snprintf(name, sizeof(name), "%s", entry->name);
        } else {
            tree_remove_entry(tree, entry);
        }
    }
    sweep->excess_bytes -= (int64_t)(used_bytes - tree->used_bytes);
    tree_unlock(tree);
    if (name[0])
        fuse_lowlevel_notify_inval_entry(fs->session, parent_id, name, strlen(name));
    tree_lock(tree);
}

static void run_sweep(struct sweep *sweep)
{
    struct tree *tree = &sweep->fs->tree;
    struct list *names = &tree->entries_by_age;
    struct list cursor; /* keeps our place while the lock is let go; nobody else walks the list */

    tree_lock(tree);
    /* The milder sweeps spare the newest names. */
    size_t left = tree->by_name.link_count;
    if (sweep->severity < CACHED_FILES_TOO)
        left -= left / 4;
    list_append(names->next, &cursor);
    while (left-- > 0 && cursor.next != names && sweep->excess_bytes > 0 &&
           !sweep->fs->is_stopping) {
        struct list *link = cursor.next;
        list_remove(&cursor);
        list_append(link->next, &cursor);
        visit(sweep, container_of(link, struct entry, age_link));
    }
    list_remove(&cursor);
    tree_unlock(tree);
}

static void run_trim(struct job *job)
{
    struct fs *fs = container_of(job, struct fs, trim_job);
    uint64_t goal_bytes = fs->config.meta_bytes / 8 * GOAL_EIGHTHS;
    struct sweep sweep = {.fs = fs, .excess_bytes = (int64_t)(fs->tree.used_bytes - goal_bytes)};

    busy_survey(&sweep.busy, fs);
    for (; sweep.severity < SEVERITIES && sweep.excess_bytes > 0; sweep.severity++)
        run_sweep(&sweep);
    fs->next_trim_ns =
        clock_now_ns() + (sweep.excess_bytes > 0 ? PAUSE_AFTER_FAILURE_NS : PAUSE_NS);
}

void trim_if_needed(struct fs *fs)
{
    if (fs->tree.used_bytes <= fs->config.meta_bytes / 8 * START_EIGHTHS || fs->is_stopping)
        return;
    uint64_t due_ns = fs->next_trim_ns;
    if (clock_now_ns() >= due_ns &&
        atomic_compare_exchange_strong(&fs->next_trim_ns, &due_ns, UINT64_MAX))
        workers_submit(fs->chore_workers, &fs->trim_job, run_trim);
}
