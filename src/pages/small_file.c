#include "pages/small_file.h"

#include "pages/budget.h"
#include "pages/file.h"
#include "pages/residency.h"

enum {
    TOP_SCORE = 8,
    PARTIAL_READ_COST = 2 /* so guessing stops unless two files in three are read whole */
};

bool store_expects_whole_reads(const struct store *store)
{
    return store->whole_read_score > 0;
}

bool read_takes_whole_file(const struct read *read)
{
    const struct store *store = read->file->store;
    bool is_from_start = read->reader->prefix_bytes >= read->offset;
    return is_from_start && !read->is_retry && store_expects_whole_reads(store) &&
           file_is_small(read->file) && read->file->size <= store->config.readahead_bytes &&
           readahead_live_pages(store) + pages_for(store, read->file->size) <=
               readahead_limit_pages(store);
}

void small_file_drop_remnant(const struct read *read)
{
    struct file *file = read->file;
    uint64_t resident_pages = file->set->resident_pages;
    if (resident_pages == 0 || resident_pages >= pages_for(file->store, file->size) ||
        read->offset > 0 || !list_is_empty(&file->fills) || !read_takes_whole_file(read) ||
        residency_holds_all(file, 0, read->page_count))
        return;
    count(file->store->counters, COUNT_PAGES_RELOADED, resident_pages);
    residency_drop_range(file, 0, LAST_PAGE);
}

void small_file_note_close(const struct reader *reader, struct file *file)
{
    struct store *store = file->store;

    assert_held(&file->lock);
    bool is_whole = pages_for(store, reader->prefix_bytes) >= pages_for(store, file->size);
    /* A race between two closes loses one of them, which does no harm. */
    int score = store->whole_read_score + (is_whole ? 1 : -PARTIAL_READ_COST);
    if (reader->has_read && file_is_small(file) && score <= TOP_SCORE)
        store->whole_read_score = score < 0 ? 0 : score;
}
