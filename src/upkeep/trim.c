/*
 * Keeps metadata within its budget. A node cannot go while the kernel knows it, so trimming mostly
 * means asking the kernel to drop a name; its FORGET then frees the node.
 *
 * Expired names go first, and then those that meta/aging.h chooses. Files with cached pages are
 * left to the page cache's own policy for as long as the budget can hold them all.
 */
#include "kernel/notify.h"
#include "upkeep/upkeep.h"

/* In 64ths of the budget. */
enum {
    START_PARTS = 63,
    GOAL_PARTS = 62,
    LENDING_PARTS = 48,
    CACHED_FILES_PARTS = 59 /* which leaves room for the window of new names */
};

enum {
    SKIPPED_NAMES = 4,   /* in a search for an expired one */
    FOLDERS_PER_FILE = 4 /* that cached files are taken to hold at most */
};

#define PAUSE_NS MILLISECOND_NS
#define PAUSE_AFTER_FAILURE_NS (250 * MILLISECOND_NS)
/* The kernel's FORGET comes well within this, unless the name is in use. */
#define FORGET_NS (100 * MILLISECOND_NS)

struct sweep {
    struct upkeep *upkeep;
    bool spares_cached_files;
    int64_t excess_bytes;
};

static uint64_t parts_of(const struct tree *tree, unsigned parts)
{
    return tree_capacity_bytes(tree) / 64 * parts;
}

static uint64_t mean_name_bytes(const struct tree *tree)
{
    return node_bytes(tree, tree->root) + tree->name_bytes / max_u64(tree->by_name.link_count, 1);
}

/* An estimate, since pages leave without the tree's hearing of it. */
static uint64_t cached_files_bytes(const struct upkeep *upkeep)
{
    const struct tree *tree = upkeep->tree;
    const struct open_files *files = upkeep->files;
    uint64_t file_count = store_usage(files->store).cached_files;
    uint64_t folder_count = min_u64(tree->parent_count, FOLDERS_PER_FILE * file_count);

    assert_held(&tree->lock);
    return (file_count + folder_count) * mean_name_bytes(tree) + file_count * compacted_bytes() +
           files->contents_count * (contents_bytes() - compacted_bytes()) + tree->other_bytes;
}

void trim_review_budget(struct upkeep *upkeep)
{
    struct tree *tree = upkeep->tree;
    uint64_t cached_bytes = cached_files_bytes(upkeep);
    /* The other half is kept for all other names. */
    uint64_t needed_bytes = cached_bytes - min_u64(cached_bytes, tree->config.capacity_bytes / 2);
    struct store *store = upkeep->files->store;

    tree->borrowed_bytes = store_lend_to_metadata(store, upkeep->may_borrow ? needed_bytes : 0);
    /* A loan doubles a file's metadata, and in a full cache that would evict other files. */
    upkeep->kernel->is_metadata_short =
        (tree->borrowed_bytes > 0 && store_usage(store).is_full) ||
        (tree->borrowed_bytes < needed_bytes && cached_bytes > parts_of(tree, LENDING_PARTS));
}

static bool has_pages(const struct sweep *sweep, const struct dentry *entry)
{
    return entry->node && node_resident_bytes(sweep->upkeep->files, entry->node) > 0;
}

static bool may_take(const struct sweep *sweep, const struct dentry *entry)
{
    const struct node *node = entry->node;
    if (notify_would_hang(entry->parent))
        return false;
    if (node && (node->references || node->child_count ||
                 (node->contents && file_holdings(node->contents->file).pinned_bytes > 0)))
        return false;
    return !sweep->spares_cached_files || !has_pages(sweep, entry);
}

static struct dentry *choose_victim(const struct sweep *sweep)
{
    struct tree *tree = sweep->upkeep->tree;
    struct dentry *entry = aging_oldest_admitted(&tree->aging);

    for (int i = 0; i < SKIPPED_NAMES && entry && !may_take(sweep, entry); i++) {
        aging_spare(&tree->aging, entry);
        entry = aging_oldest_admitted(&tree->aging);
    }
    bool is_worthless = entry && may_take(sweep, entry) && !has_pages(sweep, entry) &&
                        entry_freshness(tree, entry) == EXPIRED;
    return is_worthless ? entry : aging_victim(&tree->aging);
}

/* Releases the tree's lock meanwhile. */
static void visit(struct sweep *sweep, struct dentry *entry)
{
    struct tree *tree = sweep->upkeep->tree;
    struct node *node = entry->node;
    bool takes = may_take(sweep, entry);

    if (node && (takes || entry->segment != NAMES_WINDOW)) {
        sweep->excess_bytes -= (int64_t)attributes_bytes(node->attributes);
        tree_drop_attributes(tree, node);
    }
    if (!takes) {
        aging_spare(&tree->aging, entry);
        tree_unlock(tree);
        tree_lock(tree);
        return;
    }
    count(sweep->upkeep->counters, COUNT_META_EVICTIONS, 1);
    if (entry->guess)
        scans_note_waste(&sweep->upkeep->scans, GUESS_NAME);
    /* A name that stayed when the kernel was asked before is in use, and frees nothing. */
    bool frees_node = node && node->names.next == node->names.prev;
    if (!entry->is_leaving)
        sweep->excess_bytes -=
            (int64_t)(entry_bytes(entry) + (frees_node ? node_bytes(tree, node) : 0));
    uint64_t ghost_bytes = aging_ghost_bytes(&tree->aging);
    aging_evict(&tree->aging, entry, tree_hash_path(tree, entry->parent, entry->name));
    tree->other_bytes += aging_ghost_bytes(&tree->aging) - ghost_bytes;
    notify_evict_name(sweep->upkeep->kernel, entry);
}

static void run_sweep(struct sweep *sweep)
{
    struct dentry *entry;
    for (size_t left = 2 * sweep->upkeep->tree->by_name.link_count;
         left > 0 && sweep->excess_bytes > 0 && !sweep->upkeep->pools->is_stopping &&
         (entry = choose_victim(sweep));
         left--)
        visit(sweep, entry);
}

/* Releases the tree's lock meanwhile. */
static void deactivate_names(struct upkeep *upkeep)
{
    struct tree *tree = upkeep->tree;
    for (struct dentry *entry;
         !upkeep->pools->is_stopping && (entry = aging_deactivate(&tree->aging));) {
        struct node *node = entry_freshness(tree, entry) == EXPIRED ? NULL : node_get(entry->node);
        if (node && !node->child_count && !notify_would_hang(entry->parent))
            notify_end_leases(upkeep->kernel, node);
        node_put(tree, node);
    }
}

static void run_trim(struct job *job)
{
    struct upkeep *upkeep = container_of(job, struct upkeep, trim_job);
    struct tree *tree = upkeep->tree;

    tree_lock(tree);
    trim_review_budget(upkeep);
    if (tree_total_bytes(tree) > parts_of(tree, START_PARTS))
        scans_drop_listings(&upkeep->scans);
    aging_recall_leaving(&tree->aging, clock_now_ns() > upkeep->evicted_ns + FORGET_NS);
    uint64_t leaving_bytes = tree->aging.counts[NAMES_LEAVING] * mean_name_bytes(tree);
    struct sweep sweep = {
        upkeep,
        .spares_cached_files = cached_files_bytes(upkeep) < parts_of(tree, CACHED_FILES_PARTS),
        .excess_bytes =
            (int64_t)(tree_total_bytes(tree) - leaving_bytes - parts_of(tree, GOAL_PARTS))};
    if (sweep.excess_bytes > 0) {
        run_sweep(&sweep);
        sweep.spares_cached_files = false;
        run_sweep(&sweep);
        aging_balance(&tree->aging);
        deactivate_names(upkeep);
        upkeep->evicted_ns = clock_now_ns();
    }
    tree_unlock(tree);
    upkeep->next_trim_ns =
        clock_now_ns() + (sweep.excess_bytes > 0 ? PAUSE_AFTER_FAILURE_NS : PAUSE_NS);
}

void trim_if_needed(struct upkeep *upkeep)
{
    if (tree_total_bytes(upkeep->tree) <= parts_of(upkeep->tree, START_PARTS) ||
        upkeep->pools->is_stopping)
        return;
    uint64_t due_ns = upkeep->next_trim_ns;
    if (clock_now_ns() >= due_ns &&
        atomic_compare_exchange_strong(&upkeep->next_trim_ns, &due_ns, UINT64_MAX))
        workers_submit(upkeep->pools->jobs, &upkeep->trim_job, run_trim);
}
