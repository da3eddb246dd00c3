#include "base/threads.h"

#include <errno.h>
#include <semaphore.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/units.h"

#define STACK_BYTES (512 * KIB)
#define SHORT_SLICE_NS (100 * MICROSECOND_NS)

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
