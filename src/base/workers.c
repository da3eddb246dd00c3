#include "base/workers.h"

#include <errno.h>
#include <semaphore.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/credentials.h"

#define STACK_BYTES (512 * KIB)
#define SHORT_SLICE_NS (100 * MICROSECOND_NS)
#define IDLE_EXIT_NS (10 * SECOND_NS)

struct workers {
    const char *name;
    unsigned max_threads;

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t work_arrived, progress;
    struct list queue;
    unsigned unfinished_jobs; /* queued or running */
    unsigned threads;
    bool stopping;
    /* It keeps its stack until an idle thread joins it. No other ends before that. */
    bool has_ended_thread;
    pthread_t ended_thread;
};

int thread_start(pthread_t *thread, const char *name, void *(*main)(void *), void *argument)
{
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
#ifndef __SANITIZE_THREAD__ /* which keeps its own large state on the stack */
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
#endif
    int error = pthread_create(thread, &attributes, main, argument);
    pthread_attr_destroy(&attributes);
    if (!error)
        pthread_setname_np(*thread, name);
    return -error;
}

int thread_start_detached(const char *name, void *(*main)(void *), void *argument)
{
    pthread_t thread;
    sigset_t ending;
    sigset_t before;

    /* A handler that exits, as ncurses' does, must not run before the thread is detached. */
    sigemptyset(&ending);
    sigaddset(&ending, SIGINT);
    sigaddset(&ending, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &ending, &before);
    int error = thread_start(&thread, name, main, argument);
    if (!error)
        pthread_detach(thread);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}

struct apart_start {
    int end_fd, error;
    void *(*main)(void *);
    void *argument;
    sem_t is_apart;
};

static void *run_apart(void *argument)
{
    struct apart_start *start = argument;
    void *(*main)(void *) = start->main;
    void *main_argument = start->argument;
    int error = start->error = close_range(start->end_fd, ~0U, CLOSE_RANGE_UNSHARE) ? -errno : 0;
    sem_post(&start->is_apart);
    return error ? NULL : main(main_argument);
}

int thread_start_apart(pthread_t *thread, const char *name, int end_fd, void *(*main)(void *),
                       void *argument)
{
    struct apart_start start = {end_fd, .main = main, .argument = argument};

    sem_init(&start.is_apart, 0, 0);
    int error = thread_start(thread, name, run_apart, &start);
    while (!error && sem_wait(&start.is_apart) < 0)
        continue;
    sem_destroy(&start.is_apart);
    if (start.error)
        pthread_join(*thread, NULL);
    return error ? error : start.error;
}

/* Linux 6.12 takes a time slice from any user; older kernels ignore it. 0 is the system's own. */
static void set_slice(uint64_t slice_ns)
{
    struct {
        uint32_t size, policy;
        uint64_t flags;
        int32_t nice;
        uint32_t priority;
        uint64_t runtime_ns, deadline_ns, period_ns;
    } attributes = {0}; /* struct sched_attr, which older C libraries lack */

    if (syscall(SYS_sched_getattr, 0, &attributes, sizeof(attributes), 0) < 0 ||
        attributes.policy != SCHED_OTHER)
        return;
    attributes.runtime_ns = slice_ns;
    syscall(SYS_sched_setattr, 0, &attributes, 0);
}

void thread_prefer_latency(void)
{
    set_slice(SHORT_SLICE_NS);
}

void thread_prefer_throughput(void)
{
    set_slice(0);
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
    while (list_is_empty(&workers->queue)) {
        if (workers->has_ended_thread) {
            join_ended_thread(workers);
            continue;
        }
        if (workers->stopping)
            return NULL;
        if (workers->threads == 1) /* stays, in case no other can be started later */
            pthread_cond_wait(&workers->work_arrived, &workers->lock);
        else if (!clock_wait_until(&workers->work_arrived, &workers->lock, deadline_ns))
            return NULL;
    }
    return container_of(list_pop(&workers->queue), struct job, link);
}

static void *work(void *argument)
{
    struct workers *workers = argument;

    credentials_reset();
    pthread_mutex_lock(&workers->lock);
    for (struct job *job; (job = await_job(workers));) {
        pthread_mutex_unlock(&workers->lock);
        job->run(job);
        pthread_mutex_lock(&workers->lock);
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

static bool add_thread(struct workers *workers)
{
    pthread_t thread;
    if (thread_start(&thread, workers->name, work, workers) < 0)
        return false;
    workers->threads++;
    return true;
}

struct workers *workers_create(const char *name, unsigned max_threads)
{
    struct workers *workers = calloc(1, sizeof(*workers));
    if (!workers)
        return NULL;
    workers->name = name;
    workers->max_threads = max_threads;
    pthread_mutex_init(&workers->lock, NULL);
    pthread_cond_init(&workers->work_arrived, NULL);
    pthread_cond_init(&workers->progress, NULL);
    list_init(&workers->queue);

    pthread_mutex_lock(&workers->lock);
    bool started = add_thread(workers);
    pthread_mutex_unlock(&workers->lock);
    if (!started) {
        free(workers);
        return NULL;
    }
    return workers;
}

void workers_submit(struct workers *workers, struct job *job, void (*run)(struct job *job))
{
    job->run = run;
    pthread_mutex_lock(&workers->lock);
    list_append(&workers->queue, &job->link);
    if (++workers->unfinished_jobs > workers->threads && workers->threads < workers->max_threads)
        add_thread(workers);
    pthread_mutex_unlock(&workers->lock);
    pthread_cond_signal(&workers->work_arrived);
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
    free(workers);
}
