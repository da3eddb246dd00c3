#include <crema/transfer.h>
#include <stdlib.h>

#include "base/slots.h"
#include "pages/residency.h"
#include "pages/tiering.h"
#include "restart/state.h"

enum page_place {
    PLACE_CACHE,
    PLACE_PIN /* version 1 has further places, outside the cache */
};

/* There are millions, so the flags share a word. */
enum {
    PLACE_MASK = 0xff,
    PAGE_HAS_NO_BYTES = 1 << 8, /* in version 1, where the kernel could have the only copy */
    PAGE_IS_RACY = 1 << 9,
    PAGE_IS_SAMPLED = 1 << 10,
    PAGE_HAS_TIMES = 1 << 11
};

enum {
    BATCH_PAGES = 32,
    MAX_SNAPSHOT_PAGES = MAX_SNAPSHOT_BYTES / MIN_PAGE_BYTES
};

struct page_state {
    uint64_t file_id, index, loaded_ns, flags;
    uint64_t address;
    struct crema_entry_state entry;
};

static bool is_cached(const struct page_state *page)
{
    return (page->flags & PLACE_MASK) == PLACE_CACHE;
}

static int write_policy(void *context, void *bytes, size_t size)
{
    struct records *records = context;
    for (size_t done = 0, piece; done < size && !records->error; done += piece) {
        piece = min_u64(size - done, MAX_RECORD_DATA_BYTES);
        record_begin(records, RECORD_POLICY);
        record_data(records, 1, (char *)bytes + done, &piece);
    }
    return records->error;
}

static int read_policy(void *context, void *bytes, size_t size)
{
    struct records *records = context;
    for (size_t done = 0, piece; done < size; done += piece) {
        piece = min_u64(size - done, MAX_RECORD_DATA_BYTES);
        if (record_next(records) != RECORD_POLICY)
            return -EPROTO;
        record_bytes(records, 1, (char *)bytes + done, piece);
    }
    return records->error;
}

/* It differs if an option has changed the names under which the tiers know files. */
static struct tier_name sample_tier_name(const struct store *store)
{
    struct tier_name name = {0};
    if (store->tiers)
        tiers_name(store->tiers, "", 1, &(struct status){.traits = traits_of("local")}, &name);
    return name;
}

static void carry_store(struct records *records, struct store *store, struct tier_name *name)
{
    CARRY(records, 3, store->whole_read_score);
    record_bytes(records, 4, name, sizeof(*name));
}

int store_write(struct state *state)
{
    struct store *store = state->fs->store;
    struct tier_name name = sample_tier_name(store);

    record_begin(&state->records, RECORD_STORE);
    carry_store(&state->records, store, &name);
    return crema_export_policy(store->cache, write_policy, &state->records);
}

int store_read(struct state *state)
{
    struct store *store = state->fs->store;
    struct tier_name own = sample_tier_name(store);
    struct tier_name old;

    carry_store(&state->records, store, &old);
    state->has_same_tier_names = store->tiers && memcmp(&own, &old, sizeof(own)) == 0;
    int error = crema_import_policy(store->cache, read_policy, &state->records);
    return error == -ENOTSUP ? 0 : error; /* the pages still keep their places */
}

static void carry_page_set(struct records *records, struct page_set *set,
                           struct file_naming *naming)
{
    CARRY(records, 1, set->history_key);
    CARRY(records, 2, set->passes);
    CARRY(records, 3, set->was_changed_while_cached);
    if (record_word(records, 4, set->naming != NULL) && naming) {
        CARRY(records, 5, naming->is_current);
        CARRY(records, 6, naming->is_invalid);
        CARRY(records, 7, naming->changed_ns);
        record_bytes(records, 8, &naming->name, sizeof(naming->name));
    }
    CARRY(records, 9, set->folder_digest);
}

void page_set_write(struct state *state, const struct node *node)
{
    struct page_set *set = node->contents ? node->contents->file->set : node->pages;
    record_begin(&state->records, RECORD_PAGE_SET);
    carry_page_set(&state->records, set, set->naming);
}

/* Every file starts out compacted. */
int page_set_read(struct state *state)
{
    struct page_set *set = calloc(1, sizeof(*set));
    struct file_naming naming = {0};

    if (!set)
        return -ENOMEM;
    list_init(&set->trusted_pages);
    carry_page_set(&state->records, set, &naming);
    if (state->has_same_tier_names && (naming.is_current || naming.is_invalid) &&
        (set->naming = malloc(sizeof(naming))))
        *set->naming = naming;
    state->node->pages = set;
    state->node->is_compacted = true;
    state->fs->tree.used_bytes += compacted_bytes();
    return 0;
}

static void carry_file(struct records *records, struct file *file)
{
    CARRY(records, 1, file->has_shrunk);
    CARRY(records, 2, file->has_expired_pages);
    CARRY(records, 3, file->generation);
    CARRY(records, 4, file->checked_ns);
    CARRY(records, 5, file->settings.expire_after_write_ns);
    CARRY(records, 6, file->settings.expire_after_access_ns);
    CARRY(records, 7, file->settings.is_uncached);
    CARRY(records, 8, file->pin.slot_count);
    CARRY(records, 9, file->size);
    CARRY(records, 10, file->use.read_bytes);
    CARRY(records, 11, file->use.lent_pages);
    record_word(records, 12, 0); /* unused */
    record_status(records, 1, &file->version);
    record_group(records, 2);
    CARRY(records, 1, file->racy.settled_ns);
    CARRY(records, 2, file->own.changed_ns);
    CARRY(records, 3, file->own.changed_wall_ns);
    CARRY(records, 4, file->racy.since_ns);
    CARRY(records, 5, file->racy.is_from_outside);
    CARRY(records, 6, file->own.changed_since_stat);
    CARRY(records, 7, file->own.was_changed_while_cached);
    CARRY(records, 8, file->use.has_loaded_pages);
    record_word(records, 9, 0); /* unused */
    CARRY(records, 10, file->own.has_skipped_check);
    CARRY(records, 11, file->own.has_failed_change);
}

void file_write_state(struct state *state, struct file *file)
{
    record_begin(&state->records, RECORD_FILE);
    carry_file(&state->records, file);
}

int file_read_state(struct state *state)
{
    struct file *file = state->node->contents->file;
    struct budget *budget = &file->store->budget;

    carry_file(&state->records, file);
    budget->lent_pages += file->use.lent_pages;
    budget->reserved_pages += file->pin.slot_count;
    state->pinned_bytes += file->pin.slot_count << file->store->page_shift;
    if (file->pin.slot_count > 0)
        file->pin.slots = (struct page **)calloc(file->pin.slot_count, sizeof(struct page *));
    return file->pin.slots || file->pin.slot_count == 0 ? 0 : -ENOMEM;
}

static void carry_page(struct records *records, struct page_state *page)
{
    CARRY(records, 1, page->file_id);
    CARRY(records, 2, page->index);
    CARRY(records, 3, page->loaded_ns);
    CARRY(records, 4, page->flags);
    CARRY(records, 5, page->address);
    CARRY(records, 6, page->entry.usage);
    if (!(page->flags & PAGE_HAS_TIMES))
        return;
    CARRY(records, 7, page->entry.age_ns);
    CARRY(records, 8, page->entry.remaining_ns);
}

static void write_page(struct records *records, uint64_t file_id, const struct page *page,
                       enum page_place place, const struct crema_entry_state *entry)
{
    struct page_state described = {file_id, page->index, page->loaded_ns,
                                   place | (page->is_racy ? PAGE_IS_RACY : 0) |
                                       (page->is_sampled ? PAGE_IS_SAMPLED : 0),
                                   .address = (uintptr_t)page_data(page)};
    if (entry)
        described.entry = *entry;
    if (entry && (entry->age_ns > 0 || entry->remaining_ns != CREMA_FOREVER_NS))
        described.flags |= PAGE_HAS_TIMES;
    record_begin(records, RECORD_PAGE);
    carry_page(records, &described);
}

static int write_cached_page(void *context, const struct crema_entry_state *entry)
{
    struct records *records = context;
    struct page_key key;

    memcpy(&key, entry->key, sizeof(key));
    write_page(records, key.file_id, entry->value, PLACE_CACHE, entry);
    return records->error;
}

static void write_pins(struct records *records, struct file *file)
{
    for (uint64_t index = 0; index < file->pin.slot_count; index++)
        if (file->pin.slots[index])
            write_page(records, file->id, file->pin.slots[index], PLACE_PIN, NULL);
}

int pages_write(struct state *state)
{
    int error = crema_export(state->fs->store->cache, write_cached_page, &state->records);
    uint32_t index = 0;
    for (struct node *node; (node = slots_next(state->fs->tree.ids, &index));)
        if (node->contents)
            write_pins(&state->records, node->contents->file);
    return error;
}

static void place_in_pin(struct file *file, struct page *page, bool is_racy)
{
    lock_take(&file->lock);
    residency_pin(file, page, is_racy);
    lock_release(&file->lock);
    page_put(page);
}

/* Gives a reference. */
static int make_page(struct state *state, const struct page_state *described, struct page **page)
{
    if (state->node->id != described->file_id)
        state->node = tree_node(&state->fs->tree, described->file_id);
    const struct node *node = state->node;
    if (!node || !(node->contents || (node->is_compacted && is_cached(described))))
        return -EPROTO;
    *page = puller_claim_page(state->puller, described->address);
    if (!*page)
        return -ENOMEM;
    (*page)->set = node->contents ? node->contents->file->set : node->pages;
    (*page)->index = described->index;
    (*page)->loaded_ns = described->loaded_ns;
    (*page)->is_sampled = described->flags & PAGE_IS_SAMPLED;
    return 0;
}

/* Takes the records of several pages, if they have come already. */
int page_read(struct state *state)
{
    struct store *store = state->fs->store;
    struct page_state batch[BATCH_PAGES];
    struct page_key keys[BATCH_PAGES];
    const struct crema_entry_state *entries[BATCH_PAGES];
    struct page *pages[BATCH_PAGES];
    bool are_racy[BATCH_PAGES];
    size_t count = 0;

    do {
        struct page_state *described = &batch[count];
        struct page *page;
        *described = (struct page_state){.entry = {sizeof(described->entry), &keys[count],
                                                   .key_size = sizeof(keys[count]),
                                                   .remaining_ns = CREMA_FOREVER_NS}};
        carry_page(&state->records, described);
        if (described->flags & PAGE_HAS_NO_BYTES || (described->flags & PLACE_MASK) > PLACE_PIN)
            continue;
        int error = make_page(state, described, &page);
        if (error)
            return error;
        if (is_cached(described)) {
            pages[count] = page;
            are_racy[count] = described->flags & PAGE_IS_RACY;
            keys[count] = page_key(page->set, described->file_id, page->index);
            described->entry.value = page;
            entries[count++] = &described->entry;
        } else {
            place_in_pin(state->node->contents->file, page, described->flags & PAGE_IS_RACY);
        }
    } while (count < BATCH_PAGES && record_next_if(&state->records, RECORD_PAGE));
    residency_enlist(store, pages, are_racy, count);
    return crema_import(store->cache, entries, count, &(size_t){0});
}

void snapshot_write(struct state *state, const struct snapshot *snapshot)
{
    const struct store *store = state->fs->store;
    uint64_t addresses[MAX_SNAPSHOT_PAGES], count = pages_for(store, snapshot_size(snapshot));

    for (uint64_t index = 0; index < count; index++)
        addresses[index] = (uintptr_t)snapshot_at(snapshot, index << store->page_shift).iov_base;
    record_begin(&state->records, RECORD_SNAPSHOT);
    record_word(&state->records, 1, snapshot_size(snapshot));
    record_bytes(&state->records, 2, addresses, count * sizeof(uint64_t));
}

int snapshot_record_read(struct state *state)
{
    struct store *store = state->fs->store;
    uint64_t addresses[MAX_SNAPSHOT_PAGES], size = record_word(&state->records, 1, 0);
    struct page *pages[MAX_SNAPSHOT_PAGES];

    if (size > MAX_SNAPSHOT_BYTES)
        return -EPROTO;
    record_bytes(&state->records, 2, addresses, sizeof(addresses));
    for (uint64_t index = 0; index < pages_for(store, size); index++)
        if (!(pages[index] = puller_claim_page(state->puller, addresses[index])))
            return -ENOMEM;
    snapshot_put(state->handle->snapshot);
    state->handle->snapshot = snapshot_restore(store, size, pages);
    return state->handle->snapshot ? 0 : -ENOMEM;
}

void store_inherit_stats(struct store *store, const struct store_stats *stats)
{
    store->inherited = *stats;
    store->inherited.cache.invalidations += store->counters->totals[COUNT_PAGES_RELOADED];
}
