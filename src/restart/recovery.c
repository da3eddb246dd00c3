#include "restart/recovery.h"

#include <stdlib.h>

#include "base/log.h"
#include "base/slots.h"
#include "check/apply_rules.h"
#include "kernel/notify.h"

struct recovering {
    struct journal *journal;
    struct fs *fs;
    bool *is_needed; /* for each node's entry */
    uint32_t last_moved_s;
};

/* NULL for the top, and for a node that has gone. */
static struct journal_node *entry_of(const struct journal *journal, uint64_t id)
{
    struct journal_node *entry = journal_entry(&journal->nodes, (uint32_t)id);
    return entry && entry->is_used && entry->id == id ? entry : NULL;
}

static void need_with_ancestors(struct recovering *recovering, uint64_t id)
{
    for (const struct journal_node *entry;
         (entry = entry_of(recovering->journal, id)) && !recovering->is_needed[(uint32_t)id];
         id = entry->parent_id)
        recovering->is_needed[(uint32_t)id] = true;
}

static void find_needed(struct recovering *recovering)
{
    const struct journal_node *node;
    const struct journal_handle *handle;

    for (uint32_t index = 0; (node = journal_entry(&recovering->journal->nodes, index)); index++) {
        if (node->lookups > 0)
            need_with_ancestors(recovering, node->id);
        if (node->moved_s != UINT32_MAX)
            recovering->last_moved_s = max_u64(recovering->last_moved_s, node->moved_s);
    }
    for (uint32_t index = 0; (handle = journal_entry(&recovering->journal->handles, index));
         index++)
        if (handle->is_used)
            need_with_ancestors(recovering, handle->node_id);
}

static struct status status_of(struct backing *backing, const struct journal_node *entry)
{
    return (struct status){
        .stat = {.st_mtim = {entry->modified_s, entry->modified_ns},
                 .st_ctim = {entry->changed_s, entry->changed_ns},
                 .st_ino = entry->inode,
                 .st_size = (int64_t)entry->size,
                 .st_dev = entry->device,
                 .st_nlink = entry->link_count,
                 .st_uid = entry->uid,
                 .st_gid = entry->gid,
                 .st_mode = entry->mode},
        .has_lasting_handle = entry->has_lasting_handle,
        .is_numbered_by_name = entry->is_numbered_by_name,
        .handle_hash = entry->handle_hash,
        .birth_wall_ns = entry->birth_wall_ns,
        .traits = backing_traits_of(backing, entry->device),
        .asked_ns = entry->asked_ns,
    };
}

static bool recover_node(struct recovering *recovering, struct journal_node *entry)
{
    struct tree *tree = &recovering->fs->tree;

    if (!recovering->is_needed[(uint32_t)entry->id]) {
        entry->is_used = false;
        entry->parent_id = 0;
        return slots_restore(tree->ids, entry->id, NULL);
    }
    struct status status = status_of(recovering->fs->backing, entry);
    struct node *node = tree_restore_node(tree, entry->id, &status, entry->is_indexed);
    if (!node)
        return false;
    node_expire(node);
    node->own_number = entry->own_number;
    node->lookups = entry->lookups;
    node->has_lost_number = entry->has_lost_number;
    node->kernel_has_pages = entry->has_kernel_pages;
    /* A rename is recorded before its reply, so the kernel may have missed any of the last ones. */
    node->may_have_stale_name = entry->moved_s && entry->moved_s + 1ULL >= recovering->last_moved_s;
    return true;
}

static void recover_name(struct recovering *recovering, struct node *node)
{
    struct tree *tree = &recovering->fs->tree;
    const struct journal_node *entry = entry_of(recovering->journal, node->id);
    struct node *parent = tree_node(tree, entry->parent_id);
    char name[LONG_NAME_BYTES];

    journal_name(recovering->journal, entry, name);
    if (parent && name[0])
        tree_set_entry(tree, parent, name, node, 0);
}

/* Whether a file that has taken its name, and its inode number, would still be told from it. */
static bool has_sure_identity(const struct status *status)
{
    return status->traits->identity == IDENTITY_BY_INODE &&
           (status->birth_wall_ns || status->has_lasting_handle);
}

static void recover_open_file(struct handle *handle, const struct journal_handle *entry,
                              const struct journal_node *file)
{
    bool is_sure = has_sure_identity(&handle->node->status);
    bool may_lead_elsewhere = !is_sure && entry->generation != file->generation;

    handle->recovery =
        entry->is_lost || entry->has_lock || may_lead_elsewhere ? RECOVERY_LOST : RECOVERY_DUE;
    handle->owns_lock = entry->has_lock;
    handle->is_cached = entry->is_cached;
    handle->opened.generation = file_generation(handle->contents->file);
    handle->attach_due_ns = 0;
    if (!is_sure)
        handle->node->recovery_check = file->recovery_check;
}

static bool recover_handle(struct recovering *recovering, const struct journal_handle *entry)
{
    struct fs *fs = recovering->fs;

    if (!entry->is_used)
        return slots_restore(fs->files.handles, entry->id, NULL);
    struct node *node = tree_node(&fs->tree, entry->node_id);
    if (node && S_ISREG(node->status.stat.st_mode) && !node_contents(&fs->checker, node))
        return false;
    struct handle *handle = handle_restore(&fs->files, entry->id, node, entry->flags,
                                           &entry->opener, (struct opened){0});
    if (!handle)
        return false;
    handle->lost_listing = entry->listing_digest;
    if (node && handle->contents)
        recover_open_file(handle, entry, entry_of(recovering->journal, node->id));
    return true;
}

/* The kernel takes each change that was cut off to have failed. */
static void correct_kernel(struct recovering *recovering, struct node *node)
{
    const struct journal_node *entry = entry_of(recovering->journal, node->id);
    const struct journal_node *parent = entry_of(recovering->journal, entry->parent_id);

    if (entry->is_changing ||
        (parent ? parent->is_changing : recovering->journal->nodes.header->is_top_changing))
        notify_end_leases_later(&recovering->fs->kernel, node);
    if (entry->is_changing && node->contents)
        page_cache_doubt(&node->contents->page_cache);
}

static bool recover_all(struct recovering *recovering)
{
    struct journal *journal = recovering->journal;
    struct tree *tree = &recovering->fs->tree;
    struct journal_node *entry;
    const struct journal_handle *handle;
    struct node *node;
    bool is_well = true;

    find_needed(recovering);
    for (uint32_t index = 0; is_well && (entry = journal_entry(&journal->nodes, index)); index++)
        is_well = !entry->id || recover_node(recovering, entry);
    for (uint32_t index = 0; is_well && (node = slots_next(tree->ids, &index));)
        recover_name(recovering, node);
    for (uint32_t index = 0; is_well && (handle = journal_entry(&journal->handles, index)); index++)
        is_well = !handle->id || recover_handle(recovering, handle);
    for (uint32_t index = 0; is_well && (node = slots_next(tree->ids, &index));) {
        correct_kernel(recovering, node);
        node_put(tree, node);
    }
    return is_well;
}

bool recover(struct journal *journal, struct fs *fs)
{
    struct recovering recovering = {
        journal, fs,
        .is_needed = calloc(journal->nodes.size / journal->nodes.entry_bytes, sizeof(bool))};

    tree_lock(&fs->tree);
    bool is_recovered = recovering.is_needed && recover_all(&recovering);
    tree_unlock(&fs->tree);
    free(recovering.is_needed);
    if (!is_recovered)
        log_error("cannot recover the open files: out of memory");
    return is_recovered;
}
