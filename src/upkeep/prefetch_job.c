#include "upkeep/prefetch_job.h"

#include <errno.h>

#include "check/apply_rules.h"
#include "check/hidden.h"
#include "check/load.h"
#include "check/lookup.h"
#include "check/opening.h"
#include "meta/stamps.h"
#include "open/early_opens.h"

#define BYTES_PER_GUESS (128 * KIB)

/* Gives a reference, or NULL. */
static struct node *find_name(struct prefetch *prefetch)
{
    struct upkeep *upkeep = prefetch->upkeep;
    struct tree *tree = upkeep->tree;
    struct dentry *entry = tree_peek_entry(tree, prefetch->folder, prefetch->name);
    struct found found;

    if (entry_freshness(tree, entry) == FRESH)
        return node_get(entry->node);
    tree_unlock(tree);
    int error = name_find(upkeep->checker, prefetch->folder, prefetch->name, &found, NULL);
    tree_lock(tree);
    entry =
        error && error != -ENOENT ? NULL : tree_peek_entry(tree, prefetch->folder, prefetch->name);
    if (entry)
        entry->guess = prefetch->is_search ? GUESSED_BY_SEARCH : GUESSED_BY_SCAN;
    if (entry && !error)
        found.node->is_guessed = true;
    count(upkeep->counters, COUNT_STATAHEAD_NAMES, 1);
    return error ? NULL : found.node;
}

static void list_folder(struct prefetch *prefetch)
{
    struct upkeep *upkeep = prefetch->upkeep;

    tree_unlock(upkeep->tree);
    int error = directory_list_ahead(upkeep->checker, prefetch->folder, prefetch->most_names);
    count(upkeep->counters, COUNT_STATAHEAD_LISTINGS, 1);
    tree_lock(upkeep->tree);
    /* One that fails, or is too large to keep, must not be tried again at once either. */
    if (error || !known_listing(upkeep->tree, prefetch->folder))
        scans_note_long_listing(&upkeep->scans, prefetch->folder, 2 * prefetch->most_names);
}

struct footprint prefetch_parts(const struct upkeep *upkeep, enum guess_kind kind,
                                const struct node *folder, const char *name, uint64_t size)
{
    struct store *store = upkeep->files->store;
    bool is_small = size <= store_small_file_bytes(store);

    if (kind == GUESS_FILE)
        return (struct footprint){.count = is_small, .extents = {{0, size}}};
    /* A bucket's client downloads megabytes for any read, so a wrong guess is dear. */
    if (is_small ? store_expects_whole_reads(store) : folder->status.traits->flush_uploads)
        return (struct footprint){0};
    return store_predict_places(store, (struct file_group){folder->id, name_kind(name)}, size);
}

bool prefetch_is_worthwhile(const struct upkeep *upkeep, enum guess_kind kind,
                            const struct node *node, const struct footprint *parts)
{
    if (!S_ISREG(node->status.stat.st_mode) || footprint_bytes(parts) == 0 || node->open_count ||
        node->changes || node->pending_changes || node->is_uncached ||
        (node->contents && node->contents->own_opens))
        return false;
    return folders_have_changed(upkeep->tree, node) ||
           ((kind == GUESS_PLACES || node_resident_bytes(upkeep->files, node) == 0) &&
            (!node->contents || file_wants_prefetch(node->contents->file, parts)));
}

/* A bucket's client goes by its first open of a file for all that follow. */
static bool may_stay_open(const struct upkeep *upkeep, const struct node *node)
{
    return !upkeep->pools->is_pausing && !upkeep->pools->is_stopping &&
           node->contents->is_prefetched && !node->status.traits->flush_uploads &&
           node_is_settled(node);
}

static void fetch_file(const struct prefetch *prefetch, struct node *node)
{
    struct upkeep *upkeep = prefetch->upkeep;
    struct checker *checker = upkeep->checker;
    struct footprint parts = prefetch_parts(upkeep, prefetch->kind, prefetch->folder,
                                            prefetch->name, node->status.stat.st_size);
    uint64_t bytes = footprint_bytes(&parts), started_ns = clock_now_ns();
    struct opened opened;

    /* Any other reference may be that of a program's open, which is about to read the file. */
    if (!prefetch_is_worthwhile(upkeep, prefetch->kind, node, &parts) || node->references > 1 ||
        !store_has_room_to_prefetch(upkeep->files->store, bytes) || !node_contents(checker, node) ||
        !prefetch_is_worthwhile(upkeep, prefetch->kind, node, &parts) ||
        !allowance_spend(&upkeep->allowances, name_kind(prefetch->name), bytes))
        return;
    struct contents *contents = node->contents;
    contents->own_opens++;
    contents->is_prefetched = true;
    scans_pay(&upkeep->scans, prefetch->kind, bytes / BYTES_PER_GUESS);
    tree_unlock(upkeep->tree);
    int error = open_for_cache(checker, node, &opened);
    if (!error) {
        tree_lock(upkeep->tree);
        refresh_xattrs(upkeep, node, opened.descriptor);
        bool stays_open = prefetch->kind == GUESS_PLACES && may_stay_open(upkeep, node) &&
                          early_open_offer(contents, opened, caller_identity(&prefetch->caller));
        tree_unlock(upkeep->tree);
        error =
            file_prefetch(contents->file, &parts, opened.descriptor, opened.generation, started_ns);
        (stays_open ? descriptor_put : descriptor_retire)(opened.descriptor);
    }
    contents->closing_ns = clock_now_ns();
    contents->own_opens--;
    tree_lock(upkeep->tree);
    contents->is_prefetched &= !error;
}

void prefetch_run(struct prefetch *prefetch)
{
    struct upkeep *upkeep = prefetch->upkeep;
    struct node *node = NULL;

    if (prefetch->name[0])
        node = find_name(prefetch);
    else
        list_folder(prefetch);
    upkeep->scans.caller = prefetch->caller;
    if (node && (prefetch->kind == GUESS_FILE || prefetch->kind == GUESS_PLACES))
        fetch_file(prefetch, node);
    else if (node && prefetch->kind == GUESS_FOLDER && S_ISDIR(node->status.stat.st_mode) &&
             node->ttl_ns)
        scans_add_guess(&upkeep->scans, node);
    node_put(upkeep->tree, node);
}
