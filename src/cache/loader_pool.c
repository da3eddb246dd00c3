/* The loader threads and their queue, which holds at most one load for each key asked for. */
#include "loader_pool.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>

struct loader_pool {
    const struct crema_config *config;
    pthread_mutex_t lock; /* a leaf; guards the rest */
    pthread_cond_t has_work, idle;
    struct crema_load *first, *last;
    uint64_t unfinished;
    uint64_t successes, failures, time_ns;
    bool stopping;
    size_t thread_count;
    pthread_t threads[];
};

/* Returns NULL when the pool stops. */
static struct crema_load *await_load(struct loader_pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    while (!pool->first && !pool->stopping)
        pthread_cond_wait(&pool->has_work, &pool->lock);
    struct crema_load *load = pool->first;
    if (load)
        pool->first = load->next;
    pthread_mutex_unlock(&pool->lock);
    return load;
}

static void *run_loads(void *argument)
{
    struct loader_pool *pool = argument;

    for (struct crema_load *load; (load = await_load(pool));)
        pool->config->on_load(pool->config->context, &load, 1);
    return NULL;
}

static int start_threads(struct loader_pool *pool)
{
    sigset_t all, before;
    int error = 0;

    /* The program's signals are for its own threads. */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    while (!error && pool->thread_count < pool->config->loader_threads) {
        error = -pthread_create(&pool->threads[pool->thread_count], NULL, run_loads, pool);
        pool->thread_count += !error;
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}

int loader_pool_create(const struct crema_config *config, struct loader_pool **created)
{
    struct loader_pool *pool = calloc(1, sizeof *pool + config->loader_threads * sizeof(pthread_t));
    if (!pool)
        return -ENOMEM;
    pool->config = config;
    pthread_mutex_init(&pool->lock, NULL);
    pthread_cond_init(&pool->has_work, NULL);
    pthread_cond_init(&pool->idle, NULL);

    int error = start_threads(pool);
    if (error)
        loader_pool_destroy(pool);
    else
        *created = pool;
    return error;
}

void loader_pool_destroy(struct loader_pool *pool)
{
    if (!pool)
        return;
    pthread_mutex_lock(&pool->lock);
    while (pool->unfinished > 0)
        pthread_cond_wait(&pool->idle, &pool->lock);
    pool->stopping = true;
    pthread_cond_broadcast(&pool->has_work);
    pthread_mutex_unlock(&pool->lock);

    for (size_t i = 0; i < pool->thread_count; i++)
        pthread_join(pool->threads[i], NULL);
    pthread_cond_destroy(&pool->idle);
    pthread_cond_destroy(&pool->has_work);
    pthread_mutex_destroy(&pool->lock);
    free(pool);
}

void loader_pool_submit(struct loader_pool *pool, struct crema_load *load)
{
    if (pool->thread_count == 0) {
        pool->config->on_load(pool->config->context, &load, 1);
        return;
    }
    pthread_mutex_lock(&pool->lock);
    *(pool->first ? &pool->last->next : &pool->first) = load;
    pool->last = load;
    pthread_cond_signal(&pool->has_work);
    pthread_mutex_unlock(&pool->lock);
}

void loader_pool_count(struct loader_pool *pool, bool success, uint64_t elapsed_ns)
{
    pthread_mutex_lock(&pool->lock);
    ++*(success ? &pool->successes : &pool->failures);
    pool->time_ns += elapsed_ns;
    pthread_mutex_unlock(&pool->lock);
}

void loader_pool_get_stats(struct loader_pool *pool, struct crema_stats *stats)
{
    pthread_mutex_lock(&pool->lock);
    stats->load_successes = pool->successes;
    stats->load_failures = pool->failures;
    stats->load_time_ns = pool->time_ns;
    pthread_mutex_unlock(&pool->lock);

    uint64_t loads = stats->load_successes + stats->load_failures;
    stats->load_penalty_ns = loads > 0 ? stats->load_time_ns / loads : 0;
}

void loader_pool_load_began(struct loader_pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    pool->unfinished++;
    pthread_mutex_unlock(&pool->lock);
}

void loader_pool_load_ended(struct loader_pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    if (--pool->unfinished == 0)
        pthread_cond_signal(&pool->idle);
    pthread_mutex_unlock(&pool->lock);
}
