/* A file's life, and the judgement of its pages by what a stat says. */
#include "pages/file.h"

#include <stdlib.h>

#include "base/clock.h"
#include "pages/pinning.h"
#include "pages/residency.h"
#include "pages/tiering.h"

const size_t file_footprint_bytes = sizeof(struct file);

/*
 * The backing's clock may be wrong, so it is believed only when it says that the change is old.
 * Otherwise the tick is counted from now on our own clock, and future stamps settle like any other.
 */
static void take_version(struct file *file, const struct status *status)
{
    uint64_t tick_ns = status_tick_ns(status);
    uint64_t settled_wall_ns = status_changed_wall_ns(status) + tick_ns;
    uint64_t wall_ns = clock_wall_ns();

    file->version = *status;
    file->size = status->stat.st_size;
    file->settled_ns = 0;
    if (settled_wall_ns > wall_ns)
        file->settled_ns = clock_now_ns() + min_u64(tick_ns, settled_wall_ns - wall_ns);
}

struct file *file_create(struct store *store, uint64_t id, const struct status *status,
                         uint64_t checked_ns)
{
    struct file *file = calloc(1, sizeof(*file));
    if (!file)
        return NULL;
    file->store = store;
    file->id = id;
    file->references = 1;
    file->checked_ns = checked_ns;
    file->refresh_after_ns = store->config.refresh_after_ns;
    file->expire_after_write_ns = store->config.expire_after_write_ns;
    file->expire_after_access_ns = store->config.expire_after_access_ns;
    list_init(&file->trusted_pages);
    list_init(&file->doubtful_pages);
    list_init(&file->fills);
    list_init(&file->changes);
    pthread_mutex_init(&file->lock, NULL);
    pthread_cond_init(&file->change_ended, NULL);
    take_version(file, status);
    return file;
}

void file_put(struct file *file)
{
    if (--file->references > 0)
        return;
    pthread_mutex_destroy(&file->lock);
    pthread_cond_destroy(&file->change_ended);
    free(file->naming);
    free(file);
}

void file_release(struct file *file)
{
    file_discard(file);
    file_unpin(file);
    file_put(file);
}

uint64_t file_checked_ns(const struct file *file)
{
    return file->checked_ns;
}

bool file_has_pages(const struct file *file)
{
    return file->resident_pages > 0;
}

uint64_t file_size(struct file *file)
{
    pthread_mutex_lock(&file->lock);
    uint64_t size = file->size;
    pthread_mutex_unlock(&file->lock);
    return size;
}

bool file_is_complete(struct file *file)
{
    return file->resident_pages >= pages_for(file->store, file_size(file));
}

bool file_is_uncached(const struct file *file)
{
    return file->is_uncached;
}

void file_get_holdings(struct file *file, struct file_holdings *holdings)
{
    unsigned shift = file->store->page_shift;
    pthread_mutex_lock(&file->lock);
    *holdings = (struct file_holdings){
        .size_bytes = file->size,
        .resident_bytes = min_u64(file->size, file->resident_pages << shift),
        .pinned_bytes = min_u64(file->size, file->slot_count << shift),
        .lent_bytes = min_u64(file->size, file->lent_pages << shift),
    };
    pthread_mutex_unlock(&file->lock);
}

bool file_has_shrunk(const struct file *file)
{
    return file->has_shrunk;
}

void file_forget_shrinking(struct file *file)
{
    file->has_shrunk = false;
}

bool file_note_load(struct file *file, uint64_t now_ns)
{
    file->has_given_data = true;
    if (now_ns >= file->settled_ns && file->own_changes == 0)
        return false;
    if (!file->doubt_ns)
        file->doubt_ns = now_ns;
    file->doubts_outside_change |= !file->changed_since_empty;
    return true;
}

void file_drop_range(struct file *file, uint64_t first_page, uint64_t end_page)
{
    fills_overtake(file, first_page, end_page);
    residency_drop_range(file, first_page, end_page);
}

void file_overtake_changes(struct file *file)
{
    list_for_each (link, &file->changes)
        container_of(link, struct change, link)->overtaken = true;
}

static void drop_everything(struct file *file)
{
    file_overtake_changes(file);
    file_drop_range(file, 0, LAST_PAGE);
    file->read_bytes = 0;
    file->doubt_ns = 0;
    file->doubts_outside_change = false;
}

bool file_configure(struct file *file, const struct file_settings *settings)
{
    pthread_mutex_lock(&file->lock);
    /* Pages keep the lifetime that they came with, so they must come again. */
    bool drops = file->expire_after_write_ns != settings->expire_after_write_ns ||
                 file->expire_after_access_ns != settings->expire_after_access_ns ||
                 file->is_uncached != settings->is_uncached;
    if (drops)
        drop_everything(file);
    file->refresh_after_ns = settings->refresh_after_ns;
    file->expire_after_write_ns = settings->expire_after_write_ns;
    file->expire_after_access_ns = settings->expire_after_access_ns;
    file->is_uncached = settings->is_uncached;
    if (file->is_uncached) {
        pinning_end(file);
        tiering_drop_name(file);
    }
    pthread_mutex_unlock(&file->lock);
    return drops;
}

void file_mark_uncertain(struct file *file)
{
    tiering_drop_name(file);
    file->is_uncertain = true;
    file->checked_ns = 0;
}

void file_discard(struct file *file)
{
    pthread_mutex_lock(&file->lock);
    drop_everything(file);
    file_mark_uncertain(file);
    pthread_mutex_unlock(&file->lock);
}

void file_start_over(struct file *file, const struct status *status)
{
    if (!status_same_version(&file->version, status))
        tiering_end_version(file, false);
    drop_everything(file);
    if ((uint64_t)status->stat.st_size < file->size)
        file->has_shrunk = true;
    take_version(file, status);
    file->changed_since_version = file->changed_since_empty = file->own_changes > 0;
    file->has_given_data = file->is_uncertain = false;
    file->checked_ns = status->asked_ns;
}

/* Whether the version, plus our own changes since, accounts for this stat. */
static bool is_explained(const struct file *file, const struct status *status)
{
    if (!file->changed_since_version)
        return status_same_version(&file->version, status);
    return (uint64_t)status->stat.st_size == file->size &&
           (file->store->config.backing_stamps_late ||
            status_changed_wall_ns(status) <= file->changed_wall_ns);
}

/* Moves checked_ns on, as far as the doubtful pages allow. Returns true if it dropped them. */
static bool vouch(struct file *file, const struct status *status)
{
    /* Of pages that followed our own changes, only the last tick's are still in doubt. */
    uint64_t doubtful_from_ns = file->doubt_ns;
    uint64_t tick_ns = status_tick_ns(status);
    if (!file->doubts_outside_change && file->changed_ns > doubtful_from_ns + tick_ns)
        doubtful_from_ns = file->changed_ns - tick_ns;

    bool drops = file->doubt_ns && status->asked_ns >= doubtful_from_ns + file->refresh_after_ns;
    if (drops) {
        file_overtake_changes(file);
        fills_overtake_doubtful(file);
        residency_settle_doubts(file, doubtful_from_ns);
        file->doubt_ns = 0;
        file->doubts_outside_change = false;
    }
    uint64_t right_ns =
        file->doubt_ns ? min_u64(doubtful_from_ns, status->asked_ns) : status->asked_ns;
    if (!file->is_uncertain)
        file->checked_ns = max_u64(file->checked_ns, right_ns);
    return drops;
}

bool file_judge(struct file *file, const struct status *status)
{
    if (status->asked_ns < file->version.asked_ns)
        return false;
    /* A stat that overlaps our change says nothing. The stat before the change has to do. */
    if (file->own_changes > 0 || file->changed_ns >= status->asked_ns)
        return vouch(file, status);
    if (!is_explained(file, status)) {
        bool had_given_data = file->has_given_data;
        count(file->store->counters, COUNT_OUTSIDE_CHANGES, had_given_data);
        file_start_over(file, status);
        pinning_end(file);
        return true;
    }
    file->version = *status;
    file->changed_since_version = file->is_uncertain = false;
    return vouch(file, status);
}

bool file_observe(struct file *file, const struct status *status)
{
    pthread_mutex_lock(&file->lock);
    bool dropped = file_judge(file, status);
    pthread_mutex_unlock(&file->lock);
    return dropped;
}
