#include "base/workers.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/credentials.h"

#define IDLE_EXIT_NS (10 * SECOND_NS)

enum {
    EXTRA_PER_STALLED = 2,
    SPARE_THREADS = 16 /* that may be idle, while there are more than the regular slots */
};

struct workers {
    const char *name;
    unsigned regular_slots;

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t work_arrived, progress;
    struct list queue, over_quota; /* jobs without a slot */
    struct list ready;             /* with one, and without a thread */
    struct aged_load slots;
    struct quota quota;
    unsigned extra_count;
    unsigned unfinished_jobs;
    unsigned started_jobs; /* ready or running */
    unsigned threads;
    bool stopping;
    /* It keeps its stack until an idle thread joins it. No other ends before that. */
    bool has_ended_thread;
    pthread_t ended_thread;
};

/* What a running job holds. It is apart from the job, which may free itself. */
struct job_slot {
    struct workers *workers; /* NULL once it is free */
    uint32_t tick;
    bool is_extra;
    struct quota_path path; /* of an extra one */
};

static _Thread_local struct job_slot own_slot;

static void *work(void *argument);

static struct job *job_at(struct list *link)
{
    return container_of(link, struct job, link);
}

static bool add_thread(struct workers *workers)
{
    pthread_t thread;
    if (thread_start(&thread, workers->name, work, workers) < 0)
        return false;
    workers->threads++;
    return true;
}

/* Returns false, and leaves the job where it is, if its quota has no room. */
static bool start(struct workers *workers, struct job *job, bool is_extra)
{
    if (is_extra &&
        !(quota_allows(&workers->quota, job->path) && quota_charge(&workers->quota, job->path)))
        return false;
    job->queued_in = NULL;
    job->is_extra = is_extra;
    job->tick = load_add(&workers->slots, 1);
    workers->extra_count += is_extra;
    workers->started_jobs++;
    list_move_to_end(&workers->ready, &job->link);
    return true;
}

/* Gives slots to the jobs in the queue, and threads to those that have one. */
static void start_queued(struct workers *workers)
{
    uint64_t open_extras =
        min_u64(workers->quota.slot_count, EXTRA_PER_STALLED * load_stalled(&workers->slots));

    list_for_each (link, &workers->queue) {
        bool is_extra = workers->slots.total - workers->extra_count >= workers->regular_slots;
        if (is_extra && workers->extra_count >= open_extras)
            break;
        if (!start(workers, job_at(link), is_extra))
            list_move_to_end(&workers->over_quota, link);
    }
    while (workers->threads < workers->started_jobs && add_thread(workers))
        continue;
}

static void free_slot(struct job_slot *slot)
{
    struct workers *workers = slot->workers;
    bool was_full = slot->is_extra && !quota_allows(&workers->quota, &slot->path);

    slot->workers = NULL;
    load_remove(&workers->slots, 1, slot->tick);
    workers->extra_count -= slot->is_extra;
    if (slot->is_extra)
        quota_release(&workers->quota, &slot->path);
    list_for_each (link, &workers->over_quota)
        if (!was_full || start(workers, job_at(link), true))
            break;
    start_queued(workers);
}

/* Releases the lock meanwhile. */
static void join_ended_thread(struct workers *workers)
{
    pthread_t thread = workers->ended_thread;

    workers->has_ended_thread = false;
    pthread_mutex_unlock(&workers->lock);
    pthread_join(thread, NULL);
    pthread_mutex_lock(&workers->lock);
}

/* Returns NULL when the calling thread should end. */
static struct job *await_job(struct workers *workers)
{
    uint64_t deadline_ns = clock_now_ns() + IDLE_EXIT_NS;
    while (list_is_empty(&workers->ready)) {
        if (workers->has_ended_thread) {
            join_ended_thread(workers);
            continue;
        }
        if (workers->stopping || workers->threads > max_u64(workers->regular_slots,
                                                            workers->started_jobs + SPARE_THREADS))
            return NULL;
        if (workers->threads == 1) /* stays, in case no other can be started later */
            pthread_cond_wait(&workers->work_arrived, &workers->lock);
        else if (!clock_wait_until(&workers->work_arrived, &workers->lock, deadline_ns))
            return NULL;
    }
    struct job *job = job_at(list_pop(&workers->ready));
    if (!list_is_empty(&workers->ready)) /* many may have started at once, with one signal */
        pthread_cond_signal(&workers->work_arrived);
    return job;
}

static void *work(void *argument)
{
    struct workers *workers = argument;

    credentials_reset();
    pthread_mutex_lock(&workers->lock);
    for (struct job *job; (job = await_job(workers));) {
        pthread_mutex_unlock(&workers->lock);
        own_slot = (struct job_slot){workers, job->tick, job->is_extra, *job->path};
        job->run(job);
        pthread_mutex_lock(&workers->lock);
        workers->started_jobs--;
        if (own_slot.workers)
            free_slot(&own_slot);
        if (--workers->unfinished_jobs == 0)
            pthread_cond_broadcast(&workers->progress);
    }
    workers->has_ended_thread = true;
    workers->ended_thread = pthread_self();
    workers->threads--;
    pthread_cond_signal(&workers->work_arrived);
    pthread_cond_broadcast(&workers->progress);
    pthread_mutex_unlock(&workers->lock);
    return NULL;
}

struct workers *workers_create(const char *name, unsigned regular_slots, unsigned extra_slots)
{
    struct workers *workers = calloc(1, sizeof(*workers));
    if (!workers)
        return NULL;
    workers->name = name;
    workers->regular_slots = regular_slots;
    pthread_mutex_init(&workers->lock, NULL);
    pthread_cond_init(&workers->work_arrived, NULL);
    pthread_cond_init(&workers->progress, NULL);
    list_init(&workers->queue);
    list_init(&workers->over_quota);
    list_init(&workers->ready);

    pthread_mutex_lock(&workers->lock);
    bool started = quota_init(&workers->quota, extra_slots) == 0 && add_thread(workers);
    pthread_mutex_unlock(&workers->lock);
    if (!started) {
        quota_free(&workers->quota);
        free(workers);
        return NULL;
    }
    return workers;
}

static void unlock_and_wake(struct workers *workers)
{
    bool has_ready_job = !list_is_empty(&workers->ready);
    pthread_mutex_unlock(&workers->lock);
    if (has_ready_job)
        pthread_cond_signal(&workers->work_arrived);
}

void workers_submit_for(struct workers *workers, const struct quota_path *path, struct job *job,
                        void (*run)(struct job *job))
{
    job->run = run;
    job->path = path;
    pthread_mutex_lock(&workers->lock);
    job->queued_in = workers;
    list_append(&workers->queue, &job->link);
    workers->unfinished_jobs++;
    start_queued(workers);
    unlock_and_wake(workers);
}

void workers_submit(struct workers *workers, struct job *job, void (*run)(struct job *job))
{
    static const struct quota_path no_quota;
    workers_submit_for(workers, &no_quota, job, run);
}

bool workers_withdraw(struct workers *workers, struct job *job)
{
    pthread_mutex_lock(&workers->lock);
    bool is_queued = job->queued_in == workers;
    if (is_queued) {
        job->queued_in = NULL;
        list_remove(&job->link);
        workers->unfinished_jobs--; /* never the last: others hold the slots that it waited for */
    }
    pthread_mutex_unlock(&workers->lock);
    return is_queued;
}

void workers_leave_slot(void)
{
    struct workers *workers = own_slot.workers;
    if (!workers)
        return;
    pthread_mutex_lock(&workers->lock);
    free_slot(&own_slot);
    unlock_and_wake(workers);
}

void workers_tick(struct workers *workers)
{
    pthread_mutex_lock(&workers->lock);
    load_tick(&workers->slots);
    /* They are the oldest. A rename, or a failed allocation, may have kept one from its turn. */
    list_splice(&workers->over_quota, &workers->queue);
    list_splice(&workers->queue, &workers->over_quota);
    start_queued(workers);
    unlock_and_wake(workers);
}

bool workers_drain(struct workers *workers, uint64_t deadline_ns)
{
    pthread_mutex_lock(&workers->lock);
    while (workers->unfinished_jobs &&
           clock_wait_until(&workers->progress, &workers->lock, deadline_ns))
        continue;
    bool drained = workers->unfinished_jobs == 0;
    pthread_mutex_unlock(&workers->lock);
    return drained;
}

void workers_destroy(struct workers *workers)
{
    if (!workers)
        return;
    pthread_mutex_lock(&workers->lock);
    workers->stopping = true;
    pthread_cond_broadcast(&workers->work_arrived);
    while (workers->threads)
        pthread_cond_wait(&workers->progress, &workers->lock);
    pthread_mutex_unlock(&workers->lock);
    pthread_join(workers->ended_thread, NULL);
    quota_free(&workers->quota);
    free(workers);
}
