#include "pages/tiering.h"

#include <stdlib.h>
#include <string.h>

#define SAVE_PATIENCE_NS (10 * SECOND_NS)

struct fetching {
    struct tier_fetch fetch;
    struct fill *fill;
    void (*done)(struct fill *fill);
    void (*overdue)(struct fill *fill);
    struct tier_page pages[];
};

struct publishing {
    struct tier_publication publication;
    struct page *pages[]; /* followed by the addresses of their data */
};

static const struct tier_name *current_name(const struct page_set *set)
{
    return set->naming && set->naming->is_current ? &set->naming->name : NULL;
}

/* Both wrap round for a page that is older than the clock, which leaves its age right. */
static uint64_t to_wall_ns(uint64_t time_ns)
{
    return clock_wall_ns() - (clock_now_ns() - time_ns);
}

static uint64_t from_wall_ns(uint64_t wall_ns)
{
    uint64_t now_wall_ns = clock_wall_ns();
    return clock_now_ns() - (now_wall_ns - min_u64(now_wall_ns, wall_ns));
}

void file_name_version(struct file *file, const char *names, size_t names_bytes)
{
    struct store *store = file->store;
    struct tier_name name;

    lock_take(&file->lock);
    bool is_known = !file->own.changed_since_stat && !file->own.has_failed_change &&
                    !file->settings.is_uncached;
    struct file_naming *naming = file->set->naming;
    if (is_known && (naming || (naming = calloc(1, sizeof(*naming))))) {
        tiers_name(store->tiers, names, names_bytes, &file->version, &name);
        bool is_invalid = naming->is_invalid && memcmp(&name, &naming->name, sizeof(name)) == 0;
        lock_take(&store->residency_lock);
        *naming = (struct file_naming){name, !is_invalid, is_invalid, file->own.changed_ns};
        file->set->naming = naming;
        lock_release(&store->residency_lock);
    }
    lock_release(&file->lock);
}

static bool drop_name(struct file *file, bool is_own_change)
{
    struct store *store = file->store;
    assert_held(&file->lock);
    if (!current_name(file->set))
        return false;
    lock_take(&store->residency_lock);
    file->set->naming->is_current = false;
    file->set->naming->is_invalid = is_own_change;
    lock_release(&store->residency_lock);
    return true;
}

void tiering_drop_name(struct file *file)
{
    drop_name(file, false);
}

void file_drop_name(struct file *file)
{
    lock_take(&file->lock);
    drop_name(file, false);
    lock_release(&file->lock);
}

void tiering_end_version(struct file *file, bool is_own_change)
{
    if (drop_name(file, is_own_change))
        tiers_retire(file->store->tiers, &file->set->naming->name, &file->version);
}

/* Nobody can have the pages' contents or dates yet, so this needs no lock. Frees its argument. */
static void take_result(struct fetching *fetching)
{
    struct fill *fill = fetching->fill;
    const struct tier_page *pages = fetching->pages;

    while (fill->missing_first < fill->missing_end && pages[fill->missing_first].is_found)
        fill->missing_first++;
    while (fill->missing_first < fill->missing_end && pages[fill->missing_end - 1].is_found)
        fill->missing_end--;
    for (unsigned slot = 0; slot < fill->page_count && !fill->is_racy; slot++)
        if (slot < fill->missing_first || slot >= fill->missing_end)
            fill->pages[slot]->loaded_ns = from_wall_ns(pages[slot].loaded_wall_ns);
    free(fetching);
}

static void on_fetched(struct tier_fetch *fetch)
{
    struct fetching *fetching = container_of(fetch, struct fetching, fetch);
    struct fill *fill = fetching->fill;
    void (*done)(struct fill * fill) = fetching->done;
    take_result(fetching);
    done(fill);
}

static void on_overdue(struct tier_fetch *fetch)
{
    struct fetching *fetching = container_of(fetch, struct fetching, fetch);
    fetching->overdue(fetching->fill);
}

bool tiering_has_whole_file(struct file *file)
{
    lock_take(&file->lock);
    const struct tier_name *name = current_name(file->set);
    bool has =
        name && tiers_pages_on_disk(file->store->tiers, name) >= pages_for(file->store, file->size);
    lock_release(&file->lock);
    return has;
}

bool tiering_fetch(struct fill *fill, void (*done)(struct fill *fill),
                   void (*overdue)(struct fill *fill))
{
    const struct file *file = fill->file;
    const struct tier_name *name = current_name(file->set);
    assert_held(&file->lock);
    struct fetching *fetching =
        name ? malloc(sizeof(*fetching) + fill->page_count * sizeof(struct tier_page)) : NULL;
    if (!fetching)
        return false;
    uint64_t lifetime_ns = file->settings.expire_after_write_ns;
    uint64_t wall_ns = lifetime_ns ? clock_wall_ns() : 0;
    *fetching = (struct fetching){
        .fetch = {.name = *name,
                  .first_page = fill->first_page,
                  .page_count = fill->page_count,
                  .pages = fetching->pages,
                  .oldest_wall_ns = wall_ns - min_u64(wall_ns, lifetime_ns),
                  .done = on_fetched,
                  .overdue = on_overdue},
        .fill = fill,
        .done = done,
        .overdue = overdue,
    };
    for (unsigned slot = 0; slot < fill->page_count; slot++)
        fetching->pages[slot] = (struct tier_page){.data = page_data(fill->pages[slot])};
    if (tiers_fetch(file->store->tiers, &fetching->fetch))
        return true;
    take_result(fetching);
    return false;
}

static void release_publication(struct tier_publication *publication)
{
    struct publishing *publishing = container_of(publication, struct publishing, publication);
    for (unsigned i = 0; i < publication->page_count; i++)
        page_put(publishing->pages[i]);
    free(publishing);
}

static bool may_publish(const struct fill *fill)
{
    const struct file *file = fill->file;
    assert_held(&file->lock);
    if (!tiers_have(file->store->tiers, TIER_SHARED) || !current_name(file->set) || fill->is_racy ||
        fill->started_ns <= file->own.changed_ns)
        return false;
    for (unsigned slot = fill->missing_first; slot < fill->missing_end; slot++)
        if (fill->pages[slot]->fate == PAGE_SUPERSEDED)
            return false;
    return fill->missing_first < fill->missing_end;
}

void tiering_publish(struct fill *fill)
{
    const struct file *file = fill->file;
    unsigned page_count = fill->missing_end - fill->missing_first;
    struct publishing *publishing =
        may_publish(fill) ? malloc(sizeof(*publishing) + 2 * sizeof(void *) * page_count) : NULL;
    if (!publishing)
        return;
    const char **data = (const char **)&publishing->pages[page_count];
    for (unsigned i = 0; i < page_count; i++) {
        publishing->pages[i] = page_get(fill->pages[fill->missing_first + i]);
        data[i] = page_data(publishing->pages[i]);
    }
    publishing->publication = (struct tier_publication){
        .name = *current_name(file->set),
        .status = file->version,
        .source = fill->transfer.source,
        .loaded_wall_ns = to_wall_ns(fill->started_ns),
        .first_page = fill->first_page + fill->missing_first,
        .page_count = page_count,
        .pages = data,
        .release = release_publication,
    };
    if (!tiers_publish(file->store->tiers, &publishing->publication))
        release_publication(&publishing->publication);
}

/* Only a listed page is sure to be current, and to have its set. Needs the residency lock. */
static bool describe_offer(const struct page *page, struct tier_name *name,
                           struct tier_offer *offer)
{
    if (list_is_empty(&page->link) || page->was_removed || page->is_racy ||
        !current_name(page->set))
        return false;
    const struct file_naming *naming = page->set->naming;
    if (naming->changed_ns && (int64_t)(page->loaded_ns - naming->changed_ns) <= 0)
        return false;
    *name = naming->name;
    *offer = (struct tier_offer){name, page->index, page_data(page), to_wall_ns(page->loaded_ns)};
    return true;
}

int tiering_on_delete(void *store, const void *key, size_t key_size, void *page,
                      enum crema_cause cause)
{
    (void)key, (void)key_size;
    struct store *own = store;
    struct tier_name name;
    struct tier_offer offer;

    /* Held throughout, so that no offer can follow the name's being forgotten. */
    lock_take(&own->residency_lock);
    if (cause == CREMA_CAUSE_SIZE && describe_offer(page, &name, &offer))
        tiers_offer(own->tiers, &offer);
    lock_release(&own->residency_lock);
    return 0;
}

/* The caller keeps the page and its file alive. Returns false if no more should be tried. */
static bool save_page(struct store *store, const struct page *page, uint64_t deadline_ns)
{
    struct tier_name name;
    struct tier_offer offer;

    lock_take(&store->residency_lock);
    bool is_fit = describe_offer(page, &name, &offer);
    lock_release(&store->residency_lock);
    if (!is_fit)
        return true;
    bool may_go_on = tiers_save(store->tiers, &offer, deadline_ns);
    lock_take(&store->residency_lock);
    bool is_invalid = page->set->naming->is_invalid;
    lock_release(&store->residency_lock);
    if (is_invalid)
        tiers_forget(store->tiers, &name);
    return may_go_on;
}

void tiering_save_read(const struct read *read)
{
    uint64_t deadline_ns = clock_now_ns() + SAVE_PATIENCE_NS;
    if (!tiers_have(read->file->store->tiers, TIER_DISK))
        return;
    for (unsigned i = 0;
         i < read->page_count && save_page(read->file->store, read->pages[i], deadline_ns); i++)
        continue;
}

/* Each call moves the list round by one, so that the lock can be let go in between. */
static struct page *next_trusted_page(struct file *file)
{
    lock_take(&file->store->residency_lock);
    struct list *link = list_pop(&file->set->trusted_pages);
    if (link)
        list_append(&file->set->trusted_pages, link);
    struct page *page = link ? page_get(container_of(link, struct page, link)) : NULL;
    lock_release(&file->store->residency_lock);
    return page;
}

bool file_save(struct file *file, uint64_t deadline_ns)
{
    bool may_go_on = true;
    struct page *page;
    for (uint64_t left = file->set->resident_pages;
         left > 0 && may_go_on && (page = next_trusted_page(file)); left--) {
        may_go_on = save_page(file->store, page, deadline_ns);
        page_put(page);
    }
    return may_go_on;
}
