#include "pages/reader.h"

#include <stdlib.h>

#include "pages/fill.h"
#include "pages/small_file.h"
#include "predict/guess.h"

/* Returns READ_ENDS if there is none. */
static size_t find_end(const struct reader *reader, uint64_t offset)
{
    size_t i = 0;
    while (i < READ_ENDS && reader->ends[i] != offset)
        i++;
    return i;
}

bool reader_continues_page(const struct read *read)
{
    return read->offset % read->file->store->config.page_bytes != 0 &&
           find_end(read->reader, read->offset) < READ_ENDS;
}

static void note_end(struct reader *reader, struct byte_extent read)
{
    size_t i = read.start ? find_end(reader, read.start) : READ_ENDS;

    reader->ends[i < READ_ENDS ? i : reader->turn++ % READ_ENDS] = read.end;
    if (read.start <= reader->prefix_bytes)
        reader->prefix_bytes = max_u64(reader->prefix_bytes, read.end);
    reader->has_read = true;
}

/* Without memory, nothing is read ahead. */
static struct read_pattern *start_pattern(struct store *store, struct file_group group)
{
    struct read_pattern *pattern = malloc(sizeof(*pattern));

    lock_take(&store->histories_lock);
    if (pattern)
        pattern_init(pattern, store->config.page_bytes, histories_find(&store->histories, group));
    lock_release(&store->histories_lock);
    return pattern;
}

/* Takes back the guesses of these streams that are still unsent. */
static void withdraw_guesses(struct file *file, struct read_pattern *pattern, uint32_t streams)
{
    list_for_each (link, &file->fills) {
        struct fill *fill = container_of(link, struct fill, link);
        uint64_t bytes = (uint64_t)fill->page_count << file->store->page_shift;
        if (fill->guesser == pattern && streams >> fill->stream & 1 && fill_withdraw(fill))
            guess_refund(pattern, bytes);
    }
}

void reader_follow(const struct read *read, bool has_missed)
{
    struct reader *reader = read->reader;
    struct file *file = read->file;
    struct byte_extent extent = {read->offset, read->offset + read->length};

    assert_held(&file->lock);
    if (read->length == 0)
        return;
    note_end(reader, extent);
    if (!reader->pattern && has_missed && read->length < file->size && !reader->has_ended &&
        file->store->config.readahead_bytes > 0)
        reader->pattern = start_pattern(file->store, reader->group);
    uint32_t abandoned = reader->pattern ? pattern_follow(reader->pattern, extent, file->size) : 0;
    if (abandoned)
        withdraw_guesses(file, reader->pattern, abandoned);
}

void reader_end(struct reader *reader, struct file *file, bool may_write)
{
    struct store *store = file->store;

    lock_take(&file->lock);
    struct read_pattern *pattern = reader->pattern;
    uint64_t file_bytes = file->size;
    reader->pattern = NULL;
    reader->has_ended = true;
    if (pattern)
        withdraw_guesses(file, pattern, UINT32_MAX);
    if (!may_write)
        small_file_note_close(reader, file);
    lock_release(&file->lock);
    if (!pattern)
        return;
    lock_take(&store->histories_lock);
    pattern_end(pattern, file->id, file_bytes, histories_edit(&store->histories, reader->group));
    histories_share(&store->histories, reader->group);
    lock_release(&store->histories_lock);
    free(pattern);
}

struct footprint store_predict_places(struct store *store, struct file_group group,
                                      uint64_t file_bytes)
{
    lock_take(&store->histories_lock);
    struct footprint places =
        places_predict(&histories_find(&store->histories, group)->places, file_bytes);
    lock_release(&store->histories_lock);
    return places;
}
