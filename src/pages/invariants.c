/* Checks a file's pages from scratch, for tests. */
#include "base/require.h"
#include "pages/state.h"

static const char *check_pages(const struct file *file, struct list *pages, uint64_t *count)
{
    uint64_t page_bytes = file->store->config.page_bytes;
    list_for_each (link, pages) {
        const struct page *page = container_of(link, struct page, link);
        uint64_t start = page->index * page_bytes;
        ++*count;
        REQUIRE(page->set == file->set && page->references > 0 && page->fate == PAGE_WANTED);
        REQUIRE(page->is_racy == (pages == &file->racy.pages));
        REQUIRE(!page->is_racy || file->racy.since_ns);
        if (file->own.change_count > 0 || file->own.has_failed_change)
            continue;
        REQUIRE(start < file->size);
        for (uint64_t at = file->size - start; at < page_bytes; at++)
            REQUIRE(page_data(page)[at] == 0);
    }
    return NULL;
}

static const char *check_file(struct file *file)
{
    uint64_t count = 0;
    const char *violation = check_pages(file, &file->set->trusted_pages, &count);
    if (violation || (violation = check_pages(file, &file->racy.pages, &count)))
        return violation;
    REQUIRE(count == file->set->resident_pages);
    REQUIRE(file->checked_ns <= clock_now_ns());
    return NULL;
}

const char *file_find_violation(struct file *file)
{
    lock_take(&file->lock);
    lock_take(&file->store->residency_lock);
    const char *violation = check_file(file);
    lock_release(&file->store->residency_lock);
    lock_release(&file->lock);
    return violation;
}
