
#include "base/slots.h"
#include "kernel/lending.h"
#include "meta/listing.h"
#include "meta/stamps.h"
#include "restart/state.h"

static void carry_listed(struct records *records, struct listed *listed)
{
    CARRY(records, 1, listed->inode);
    CARRY(records, 2, listed->type);
    CARRY(records, 3, listed->is_renewed);
    listed->name = record_text(records, 4, listed->name);
}

/* An attribute's record. A listing's layout is our own, so its names follow one by one. */
struct attribute_head {
    enum attribute_kind kind;
    int error;
    bool was_refreshed, was_shown;
    uint64_t checked_ns, listed_count;
    const char *name, *data;
    size_t size;
    uint64_t asker;
};

static void carry_attribute(struct records *records, struct attribute_head *head)
{
    CARRY(records, 1, head->kind);
    CARRY(records, 2, head->error);
    CARRY(records, 3, head->was_refreshed);
    CARRY(records, 4, head->was_shown);
    CARRY(records, 5, head->checked_ns);
    CARRY(records, 6, head->listed_count);
    head->name = record_text(records, 7, head->name);
    head->data = record_data(records, 8, head->data, &head->size);
    CARRY(records, 9, head->asker);
}

void attribute_write(struct records *records, struct attribute *attribute)
{
    bool is_listing = attribute->kind == ATTRIBUTE_LISTING;
    struct attribute_head head = {
        attribute->kind,      attribute->error,      attribute->was_refreshed,
        attribute->was_shown, attribute->checked_ns, is_listing ? listing_count(attribute) : 0,
        attribute->name,      attribute->data,       is_listing ? 0 : attribute->size,
        attribute->asker};
    struct listed listed;

    record_begin(records, RECORD_ATTRIBUTE);
    carry_attribute(records, &head);
    for (uint64_t position = 0; is_listing && listing_get(attribute, position, &listed);
         position++) {
        record_begin(records, RECORD_LISTED);
        carry_listed(records, &listed);
    }
}

static struct attribute *read_listing(struct records *records, const struct attribute_head *head)
{
    struct listing_builder builder = {0};
    bool is_whole = true;

    for (uint64_t position = 0; is_whole && position < head->listed_count; position++) {
        struct listed listed = {0};
        is_whole = record_next(records) == RECORD_LISTED;
        carry_listed(records, &listed);
        is_whole = is_whole && listing_add(&builder, &listed) == 0;
    }
    struct attribute *listing = listing_finish(&builder, head->checked_ns);
    if (is_whole)
        return listing;
    attribute_put(listing);
    return NULL;
}

int attribute_read(struct state *state)
{
    struct attribute_head head = {0};

    carry_attribute(&state->records, &head);
    struct attribute *attribute =
        head.kind == ATTRIBUTE_LISTING
            ? read_listing(&state->records, &head)
            : attribute_create(head.kind, head.name, head.size, head.checked_ns);
    if (!attribute)
        return -ENOMEM;
    if (head.size > 0)
        memcpy(attribute->data, head.data, head.size);
    attribute->error = head.error;
    attribute->asker = head.asker;
    attribute->was_refreshed = head.was_refreshed;
    attribute->was_shown = head.was_shown;
    if (state->handle)
        attribute = handle_text(state->handle, attribute);
    else
        tree_set_attribute(&state->fs->tree, state->node, attribute);
    attribute_put(attribute);
    return 0;
}

/* Returns whether it has a loan. */
static bool carry_contents(struct records *records, struct contents *contents)
{
    struct page_cache *cache = &contents->page_cache;

    CARRY(records, 1, contents->closing_ns);
    CARRY(records, 2, contents->gone_ns);
    CARRY(records, 3, contents->empty_generation);
    CARRY(records, 4, contents->is_pinned_by_rule);
    CARRY(records, 5, contents->has_range_locks);
    CARRY(records, 6, cache->has_pages);
    CARRY(records, 7, cache->size);
    CARRY(records, 8, cache->given_bytes);
    CARRY(records, 9, cache->dropped_ns);
    return record_word(records, 10, cache->loan != NULL);
}

int contents_read(struct state *state)
{
    struct contents *contents = contents_create(&state->fs->files, state->node);

    if (!contents)
        return -ENOMEM;
    bool has_loan = carry_contents(&state->records, contents);
    return !has_loan || lending_restore(&contents->page_cache) ? 0 : -ENOMEM;
}

/* A node's record starts with its id, whether it exists, whether it is indexed, and its status. */
static void carry_node(struct records *records, struct node *node)
{
    record_group(records, 2);
    CARRY(records, 1, node->own_number);
    CARRY(records, 2, node->lookups);
    CARRY(records, 3, node->checked_ns);
    CARRY(records, 4, node->ttl_ns);
    CARRY(records, 5, node->evicted_ns);
    CARRY(records, 6, node->changed_ns);
    CARRY(records, 7, node->moved_ns);
    CARRY(records, 8, node->attributes_from_ns);
    CARRY(records, 9, node->is_guessed);
    CARRY(records, 10, node->is_uncached);
    CARRY(records, 11, node->was_removed);
    CARRY(records, 12, node->was_replaced);
    CARRY(records, 13, node->lacks_names);
    CARRY(records, 14, node->has_lost_number);
    CARRY(records, 15, node->kernel_has_pages);
    CARRY(records, 16, node->is_known_empty);
    CARRY(records, 17, node->recovery_check);
    CARRY(records, 18, node->may_have_stale_name);
    CARRY(records, 19, node->successor_id); /* or a directory's former parent */
    struct folder_state *folder = S_ISDIR(node->status.stat.st_mode) ? node->folder : NULL;
    if (folder)
        CARRY(records, 20, folder->lost_name_ns);
    CARRY(records, 21, node->has_no_xattrs);
    if (!folder)
        return;
    CARRY(records, 22, folder->missing.asker);
    CARRY(records, 23, folder->missing.from_ns);
    CARRY(records, 24, folder->missing.last_ns);
    CARRY(records, 25, folder->stamp.seen_ns);
    CARRY(records, 26, folder->stamp.any);
    CARRY(records, 27, folder->stamp.outside);
    if (!folder->stamp.any)
        folder_stamp_update(&folder->stamp, &node->status, &node->status, 0);
}

static void write_node(struct state *state, uint64_t id)
{
    struct records *records = &state->records;
    struct node *node = tree_node(&state->fs->tree, id);

    record_begin(records, RECORD_NODE);
    record_word(records, 1, id);
    record_word(records, 2, node != NULL);
    if (!node)
        return;
    record_word(records, 3, node->is_indexed);
    record_status(records, 1, &node->status);
    carry_node(records, node);
    if (node->contents || node->is_compacted)
        page_set_write(state, node);
    if (node->contents) {
        record_begin(records, RECORD_CONTENTS);
        carry_contents(records, node->contents);
        file_write_state(state, node->contents->file);
    }
    for (struct attribute *attribute = node->attributes; attribute; attribute = attribute->next)
        attribute_write(records, attribute);
}

int node_read(struct state *state)
{
    struct records *records = &state->records;
    struct tree *tree = &state->fs->tree;
    struct status status = {0};

    uint64_t id = record_word(records, 1, 0);
    if (!record_word(records, 2, 0))
        return slots_restore(tree->ids, id, NULL) ? 0 : -ENOMEM;
    bool is_indexed = record_word(records, 3, 0);
    record_status(records, 1, &status);
    status.traits = backing_traits_of(state->fs->backing, status.stat.st_dev);
    state->node = id == ROOT_ID ? tree->root : tree_restore_node(tree, id, &status, is_indexed);
    if (!state->node)
        return -ENOMEM;
    state->node->status = status;
    carry_node(records, state->node);
    return 0;
}

struct dentry_state {
    uint64_t parent_id, node_id, checked_ns;
    unsigned segment, used_tick;
    bool is_first, is_leaving;
    enum name_guess guess;
    const char *name;
};

static void carry_dentry(struct records *records, struct dentry_state *entry)
{
    CARRY(records, 1, entry->parent_id);
    CARRY(records, 2, entry->node_id);
    CARRY(records, 3, entry->checked_ns);
    CARRY(records, 4, entry->segment);
    CARRY(records, 5, entry->used_tick);
    CARRY(records, 6, entry->is_first);
    CARRY(records, 7, entry->is_leaving);
    CARRY(records, 8, entry->guess);
    entry->name = record_text(records, 9, entry->name);
}

static void write_dentry(struct records *records, const struct dentry *entry)
{
    const struct node *node = entry->node;
    record_begin(records, RECORD_DENTRY);
    carry_dentry(records,
                 &(struct dentry_state){entry->parent->id, node ? node->id : 0, entry->checked_ns,
                                        entry->segment, entry->used_tick,
                                        !node || node_first_name(node) == entry, entry->is_leaving,
                                        entry->guess, entry->name});
}

int dentry_read(struct state *state)
{
    struct tree *tree = &state->fs->tree;
    struct dentry_state wanted = {0};

    carry_dentry(&state->records, &wanted);
    struct node *parent = tree_node(tree, wanted.parent_id);
    struct node *node = tree_node(tree, wanted.node_id);
    if (!parent || !node != !wanted.node_id || wanted.segment >= NAME_SEGMENTS)
        return -EPROTO;
    struct dentry *entry = tree_set_entry(tree, parent, wanted.name, node, wanted.checked_ns);
    if (!entry)
        return -ENOMEM;
    entry->is_leaving = wanted.is_leaving;
    entry->guess = wanted.guess;
    aging_restore(&tree->aging, entry, wanted.segment, wanted.used_tick);
    if (node && !wanted.is_first)
        list_move_to_end(&node->names, &entry->name_link);
    struct shared_stamp *stamp = node ? stamps_note_file(tree, node) : NULL;
    if (stamp)
        stamp->is_fixed = true;
    return 0;
}

void tree_write(struct state *state)
{
    struct tree *tree = &state->fs->tree;

    write_node(state, ROOT_ID);
    for (uint32_t index = 0; slots_id_at(tree->ids, index); index++)
        write_node(state, slots_id_at(tree->ids, index));
    for (int segment = 0; segment < NAME_SEGMENTS; segment++)
        list_for_each (link, &tree->aging.segments[segment])
            write_dentry(&state->records, container_of(link, struct dentry, age_link));
    record_begin(&state->records, RECORD_TREE);
    record_word(&state->records, 1, tree->aging.tick);
}

int tree_read(struct state *state)
{
    CARRY(&state->records, 1, state->fs->tree.aging.tick);
    return 0;
}
