#include "pages/change.h"

#include "base/clock.h"
#include "pages/tiering.h"

/* Changes closer together than this are one burst, which one stat at its start covers. */
#define BURST_GAP_NS (10 * MILLISECOND_NS)

static bool is_blocked(struct file *file, const struct change *change)
{
    /* Only by earlier changes, waiting ones included, so a wide change cannot starve. */
    for (struct list *link = file->changes.next; link != &change->link; link = link->next) {
        const struct change *earlier = container_of(link, struct change, link);
        if (earlier->first_page < change->end_page && change->first_page < earlier->end_page)
            return true;
    }
    return false;
}

static void take_turn(struct file *file, struct change *change)
{
    list_append(&file->changes, &change->link);
    while (is_blocked(file, change))
        pthread_cond_wait(&file->change_ended, &file->lock);
    change->overtaken = false;
}

static void give_up_turn(struct file *file, struct change *change)
{
    list_remove(&change->link);
    pthread_cond_broadcast(&file->change_ended);
}

void change_begin(struct file *file, struct change *change, uint64_t first_page, uint64_t end_page)
{
    *change = (struct change){.first_page = first_page, .end_page = end_page};
    take_turn(file, change);
    tiering_end_version(file, true);
    file->own_changes++;
    file->changed_since_version = file->changed_since_empty = true;
    fills_overtake(file, first_page, end_page);
}

void change_end(struct file *file, struct change *change)
{
    file->own_changes--;
    file->changed_ns = clock_now_ns();
    file->changed_wall_ns = clock_wall_ns();
    file->settled_ns = file->changed_ns + status_tick_ns(&file->version);
    give_up_turn(file, change);
}

bool file_wants_check_before_change(struct file *file, bool changes_data)
{
    pthread_mutex_lock(&file->lock);
    uint64_t burst_start_ns = clock_now_ns() - BURST_GAP_NS;
    bool is_in_burst = file->own_changes > 0 ||
                       (file->changed_since_version && file->changed_ns >= burst_start_ns);
    /* With no copy to go stale, only the size matters, and only to a change of data. */
    bool has_nothing_to_lose =
        !file->has_given_data && (!changes_data || file->version.asked_ns >= burst_start_ns);
    bool wants = file->is_uncertain || !(is_in_burst || has_nothing_to_lose);
    pthread_mutex_unlock(&file->lock);
    return wants;
}

void file_begin_change(struct file *file, struct change *change)
{
    pthread_mutex_lock(&file->lock);
    change_begin(file, change, 0, 0);
    pthread_mutex_unlock(&file->lock);
}

void file_end_change(struct file *file, struct change *change)
{
    pthread_mutex_lock(&file->lock);
    change_end(file, change);
    pthread_mutex_unlock(&file->lock);
}

void file_pause(struct file *file, struct change *pause)
{
    *pause = (struct change){.end_page = LAST_PAGE, .is_pause = true};
    pthread_mutex_lock(&file->lock);
    take_turn(file, pause);
    pthread_mutex_unlock(&file->lock);
}

bool file_resume(struct file *file, struct change *pause, const struct status *status)
{
    bool dropped = false;
    pthread_mutex_lock(&file->lock);
    if (status) {
        /* Hosts that take turns under a lock often write within one tick of each other. */
        dropped = file->changed_since_empty || file->doubt_ns;
        if (dropped)
            file_start_over(file, status);
        else
            dropped = file_judge(file, status);
    }
    give_up_turn(file, pause);
    pthread_mutex_unlock(&file->lock);
    return dropped;
}
