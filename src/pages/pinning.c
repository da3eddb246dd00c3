#include "pages/pinning.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "pages/budget.h"
#include "pages/file.h"
#include "pages/residency.h"

/* By a copy, since the cache's listener may yet hear of the original. */
void pinning_adopt(struct file *file, struct page *page)
{
    struct store *store = file->store;
    assert_held(&file->lock);
    /* One that is still held in its fill is pinned as it leaves that. */
    if (page->index >= file->pin.slot_count || file->pin.slots[page->index] == page ||
        page->fate != PAGE_WANTED)
        return;
    residency_unpin(file, page->index);
    struct page *copy;
    if (pages_create(&store->arena, file->set, page->index, page->loaded_ns, &copy, 1) == 0)
        return;
    memcpy(page_data(copy), page_data(page), store->config.page_bytes);
    bool is_racy = residency_is_racy(file, page);
    count(store->counters, COUNT_PAGES_RELOADED, residency_holds_all(file, page->index, 1));
    residency_drop_range(file, page->index, page->index + 1);
    residency_pin(file, copy, is_racy);
    page_put(copy);
}

void pinning_end(struct file *file)
{
    struct page **slots = file->pin.slots;
    uint64_t slot_count = file->pin.slot_count;
    assert_held(&file->lock);
    if (!slots)
        return;
    /* A write in progress may have given the cache a newer page already. */
    file_supersede_changes(file);
    file->pin.slots = NULL;
    file->pin.slot_count = 0;
    file->store->budget.reserved_pages -= slot_count;
    for (uint64_t index = 0; index < slot_count; index++)
        file->store->budget.pinned_pages -= slots[index] != NULL;

    budget_widen_cache(file->store);
    for (uint64_t index = 0; index < slot_count; index++) {
        if (!slots[index])
            continue;
        residency_delist(file, slots[index]);
        residency_insert(file, slots[index], residency_is_racy(file, slots[index]), false);
        page_put(slots[index]);
    }
    free((void *)slots);
}

static int add_slots(struct file *file, uint64_t slot_count)
{
    struct budget *budget = &file->store->budget;
    uint64_t added = slot_count - file->pin.slot_count;
    if (!budget_reserve(budget, added))
        return -ENOSPC;
    struct page **slots =
        (struct page **)reallocarray((void *)file->pin.slots, slot_count, sizeof(struct page *));
    if (!slots) {
        budget->reserved_pages -= added;
        return -ENOMEM;
    }
    memset((void *)(slots + file->pin.slot_count), 0, added * sizeof(struct page *));
    file->pin.slots = slots;
    file->pin.slot_count = slot_count;
    return 0;
}

int file_pin(struct file *file)
{
    lock_take(&file->lock);
    uint64_t pages = pages_for(file->store, file->size);
    int error = file->settings.is_uncached ? -EOPNOTSUPP : 0;
    if (!error && pages > file->pin.slot_count)
        error = add_slots(file, pages);
    lock_release(&file->lock);
    return error;
}

void file_unpin(struct file *file)
{
    lock_take(&file->lock);
    pinning_end(file);
    lock_release(&file->lock);
}
