#include "pages/change.h"

#include "pages/file.h"
#include "pages/fill.h"
#include "pages/tiering.h"
#include "pages/version.h"

/* Changes closer together than this are one burst, which one stat at its start covers. */
#define BURST_GAP_NS (10 * MILLISECOND_NS)

static bool is_blocked(struct file *file, const struct file_change *change)
{
    /* Only by earlier changes, waiting ones included, so a wide change cannot starve. */
    for (struct list *link = file->changes.next; link != &change->link; link = link->next) {
        const struct file_change *earlier = container_of(link, struct file_change, link);
        if (earlier->first_page < change->end_page && change->first_page < earlier->end_page)
            return true;
    }
    return false;
}

static void take_turn(struct file *file, struct file_change *change)
{
    assert_held(&file->lock);
    list_append(&file->changes, &change->link);
    while (is_blocked(file, change))
        lock_wait(&file->lock, &file->change_ended);
    change->superseded = false;
}

static void give_up_turn(struct file *file, struct file_change *change)
{
    assert_held(&file->lock);
    list_remove(&change->link);
    pthread_cond_broadcast(&file->change_ended);
}

void change_take_pages(struct file *file, struct file_change *change, uint64_t first_page,
                       uint64_t end_page)
{
    *change = (struct file_change){.first_page = first_page, .end_page = end_page};
    take_turn(file, change);
    tiering_end_version(file, true);
    file->own.change_count++;
    file->own.changed_since_stat = file->own.was_changed_while_cached = true;
    fills_supersede(file, first_page, end_page);
}

void change_release_pages(struct file *file, struct file_change *change)
{
    file->own.change_count--;
    file->own.changed_ns = clock_now_ns();
    file->own.changed_wall_ns = clock_wall_ns();
    file->racy.settled_ns = file->own.changed_ns + status_granularity_ns(&file->version);
    give_up_turn(file, change);
}

bool file_wants_check_before_change(struct file *file, bool changes_data)
{
    lock_take(&file->lock);
    uint64_t burst_start_ns = clock_now_ns() - BURST_GAP_NS;
    const struct traits *traits = file->version.traits;
    bool is_in_burst =
        file->own.change_count > 0 || ((file->own.changed_since_stat || traits->is_remote) &&
                                       file->own.changed_ns >= burst_start_ns);
    /* With no copy to go stale, only the size matters, and only to a change of data. */
    bool has_nothing_to_lose =
        !file->use.has_loaded_pages && (!changes_data || file->version.asked_ns >= burst_start_ns);
    bool wants = file->own.has_failed_change || !(is_in_burst || has_nothing_to_lose);
    /*
     * On NFS a stat first sends what was written, which costs a log two calls a line. The pages of
     * a small file that nobody has read are not worth that, so it goes without them.
     */
    if (wants && traits->stamps_late && !file->own.has_failed_change && file->use.read_bytes == 0 &&
        !file->pin.slot_count &&
        file->set->resident_pages <= pages_for(file->store, SMALL_FILE_BYTES)) {
        file_drop_range(file, 0, LAST_PAGE);
        file_supersede_changes(file);
        file->own.has_skipped_check = true;
        wants = false;
    }
    lock_release(&file->lock);
    return wants;
}

void file_begin_change(struct file *file, struct file_change *change, uint64_t start, uint64_t end)
{
    struct store *store = file->store;
    lock_take(&file->lock);
    change_take_pages(file, change, start >> store->page_shift,
                      end == UINT64_MAX ? LAST_PAGE : pages_for(store, end));
    lock_release(&file->lock);
}

void file_end_change(struct file *file, struct file_change *change, uint64_t size, int error)
{
    lock_take(&file->lock);
    if (!error && change->end_page == LAST_PAGE && size < file->size)
        file->has_shrunk = true;
    if (!error)
        file->size = change->end_page == LAST_PAGE ? size : max_u64(file->size, size);
    file_drop_range(file, change->first_page, change->end_page);
    if (error)
        file_note_failed_change(file);
    change_release_pages(file, change);
    lock_release(&file->lock);
}

void file_pause(struct file *file, struct file_change *pause)
{
    *pause = (struct file_change){.end_page = LAST_PAGE, .is_pause = true};
    lock_take(&file->lock);
    take_turn(file, pause);
    lock_release(&file->lock);
}

bool file_resume(struct file *file, struct file_change *pause, const struct status *status,
                 uint64_t refresh_ns)
{
    bool dropped = false;
    lock_take(&file->lock);
    if (status) {
        /* Hosts that take turns under a lock often write within one granule of each other. */
        dropped = file->own.was_changed_while_cached || file->racy.since_ns;
        if (dropped)
            file_start_over(file, status);
        else
            dropped = file_judge(file, status, refresh_ns);
    }
    give_up_turn(file, pause);
    lock_release(&file->lock);
    return dropped;
}
