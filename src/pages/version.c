#include "pages/version.h"

#include "pages/file.h"
#include "pages/fill.h"
#include "pages/pinning.h"
#include "pages/residency.h"
#include "pages/tiering.h"

void file_drop_range(struct file *file, uint64_t first_page, uint64_t end_page)
{
    fills_supersede(file, first_page, end_page);
    residency_drop_range(file, first_page, end_page);
}

static void drop_everything(struct file *file)
{
    file_supersede_changes(file);
    file_drop_range(file, 0, LAST_PAGE);
    file->use.read_bytes = 0;
    file->racy.since_ns = 0;
    file->racy.is_from_outside = false;
}

bool file_configure(struct file *file, const struct file_settings *settings)
{
    lock_take(&file->lock);
    /* Pages keep the lifetime that they came with, so they must come again. */
    bool drops = file->settings.expire_after_write_ns != settings->expire_after_write_ns ||
                 file->settings.expire_after_access_ns != settings->expire_after_access_ns ||
                 file->settings.is_uncached != settings->is_uncached;
    if (drops)
        drop_everything(file);
    file->settings.expire_after_write_ns = settings->expire_after_write_ns;
    file->settings.expire_after_access_ns = settings->expire_after_access_ns;
    file->settings.is_uncached = settings->is_uncached;
    if (file->settings.is_uncached) {
        pinning_end(file);
        tiering_drop_name(file);
    }
    lock_release(&file->lock);
    return drops;
}

void file_note_failed_change(struct file *file)
{
    tiering_drop_name(file);
    file->own.has_failed_change = true;
    file->checked_ns = 0;
}

void file_discard(struct file *file)
{
    lock_take(&file->lock);
    drop_everything(file);
    file_note_failed_change(file);
    lock_release(&file->lock);
}

/* Whether the version, plus our own changes since, accounts for this stat. */
static bool is_explained(const struct file *file, const struct status *status)
{
    if (!file->own.changed_since_stat)
        return status_same_version(&file->version, status);
    return (uint64_t)status->stat.st_size == file->size &&
           (status->traits->stamps_late ||
            status_changed_wall_ns(status) <= file->own.changed_wall_ns);
}

/* Whether descriptors that are open now may lead to another file than the one at its name. */
static bool may_be_replaced(const struct file *file, const struct status *status)
{
    bool has_same_birth =
        status->birth_wall_ns && status->birth_wall_ns == file->version.birth_wall_ns;
    return status->traits->identity != IDENTITY_BY_INODE && !has_same_birth &&
           !is_explained(file, status);
}

static void start_generation(struct file *file)
{
    if (++file->generation == GENERATION_NONE)
        file->generation++;
}

/* For a change that stat does not show. Its size is the same, so a pin can stay. */
static void drop_replaced(struct file *file, enum counter_id counter)
{
    count(file->store->counters, counter, file->use.has_loaded_pages);
    start_generation(file);
    tiering_end_version(file, false);
    drop_everything(file);
    file->use.has_loaded_pages = false;
}

void file_note_hidden_change(struct file *file)
{
    lock_take(&file->lock);
    drop_replaced(file, COUNT_HIDDEN_CHANGES);
    lock_release(&file->lock);
}

void file_adopt_folder_digest(struct file *file, uint32_t digest)
{
    lock_take(&file->lock);
    if (!file->set->folder_digest && !file->use.has_loaded_pages)
        file->set->folder_digest = digest;
    lock_release(&file->lock);
}

bool file_change_folder_digest(struct file *file, uint32_t digest)
{
    lock_take(&file->lock);
    bool drops = file->set->folder_digest != digest;
    if (drops)
        drop_replaced(file, COUNT_SUSPECTED_CHANGES);
    file->set->folder_digest = digest;
    lock_release(&file->lock);
    return drops;
}

uint32_t page_set_folder_digest(const struct page_set *set)
{
    return set->folder_digest;
}

void file_start_over(struct file *file, const struct status *status)
{
    assert_held(&file->lock);
    if (may_be_replaced(file, status))
        start_generation(file);
    if (!status_same_version(&file->version, status))
        tiering_end_version(file, false);
    drop_everything(file);
    if ((uint64_t)status->stat.st_size < file->size)
        file->has_shrunk = true;
    file_take_version(file, status);
    file->own.changed_since_stat = file->own.was_changed_while_cached = file->own.change_count > 0;
    file->use.has_loaded_pages = file->own.has_failed_change = file->own.has_skipped_check = false;
    file->checked_ns = status->asked_ns;
}

/* Of pages that followed our own changes, only those of the last granule are still racy. */
static uint64_t racy_from_ns(const struct file *file)
{
    uint64_t granularity_ns = status_granularity_ns(&file->version);
    if (!file->racy.is_from_outside && file->own.changed_ns > file->racy.since_ns + granularity_ns)
        return file->own.changed_ns - granularity_ns;
    return file->racy.since_ns;
}

static void drop_racy(struct file *file)
{
    assert_held(&file->lock);
    file_supersede_changes(file);
    fills_supersede_racy(file);
    residency_drop_racy(file, racy_from_ns(file));
    file->racy.since_ns = 0;
    file->racy.is_from_outside = false;
}

/* Moves checked_ns on, as far as the racy pages allow. Returns true if it dropped them. */
static bool confirm(struct file *file, const struct status *status, uint64_t refresh_ns)
{
    bool drops = file->racy.since_ns && status->asked_ns >= racy_from_ns(file) + refresh_ns;
    if (drops)
        drop_racy(file);
    uint64_t right_ns =
        file->racy.since_ns ? min_u64(racy_from_ns(file), status->asked_ns) : status->asked_ns;
    if (!file->own.has_failed_change)
        file->checked_ns = max_u64(file->checked_ns, right_ns);
    return drops;
}

bool file_judge(struct file *file, const struct status *status, uint64_t refresh_ns)
{
    assert_held(&file->lock);
    if (status->asked_ns < file->version.asked_ns)
        return false;
    /* A stat that overlaps our change says nothing. The stat before the change has to do. */
    if (file->own.change_count > 0 || file->own.changed_ns >= status->asked_ns)
        return confirm(file, status, refresh_ns);
    if (!is_explained(file, status)) {
        bool had_loaded_pages = file->use.has_loaded_pages;
        count(file->store->counters, COUNT_OUTSIDE_CHANGES, had_loaded_pages);
        file_start_over(file, status);
        pinning_end(file);
        return true;
    }
    file->version = *status;
    file->rests_on_mtime = status_rests_on_mtime(status);
    file->own.changed_since_stat = file->own.has_failed_change = file->own.has_skipped_check =
        false;
    return confirm(file, status, refresh_ns);
}

bool file_observe(struct file *file, const struct status *status, uint64_t refresh_ns)
{
    lock_take(&file->lock);
    bool dropped = file_judge(file, status, refresh_ns);
    lock_release(&file->lock);
    return dropped;
}
