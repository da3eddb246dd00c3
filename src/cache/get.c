/* The three ways to get a value that may need loading. Each is a waiter on a load (loader.c). */
#include "loader_pool.h"

#include <errno.h>
#include <stdlib.h>

/* Lets one thread wait for many loads. */
struct countdown {
    pthread_mutex_t lock;
    pthread_cond_t reached_zero;
    size_t left;
};

struct blocked_request {
    struct waiter waiter;
    struct crema_request *request;
    struct countdown *countdown;
};

struct async_request {
    struct waiter waiter;
    crema_done_fn *done;
    void *argument;
};

/* Returns -ENOENT if the key has to be loaded. */
static int try_hit(struct crema_cache *cache, const void *key, size_t key_size,
                   struct crema_handle **handle)
{
    *handle = NULL;
    if (!cache->loader_pool || key_size > CREMA_KEY_SIZE_MAX)
        return -EINVAL;
    return crema_hold(cache, key, key_size, 0, handle);
}

static void answer_blocked(void *argument, int error, struct crema_handle *handle)
{
    struct blocked_request *blocked = argument;
    struct countdown *countdown = blocked->countdown;

    blocked->request->error = error;
    blocked->request->handle = handle;
    pthread_mutex_lock(&countdown->lock);
    if (--countdown->left == 0)
        pthread_cond_signal(&countdown->reached_zero);
    pthread_mutex_unlock(&countdown->lock);
}

/* Loads what `blocked` asks for. `loads` has room for `count`. */
static void load_and_wait(struct crema_cache *cache, struct blocked_request *blocked,
                          struct crema_load **loads, size_t count)
{
    struct countdown countdown = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, count};
    size_t started = 0;

    for (struct blocked_request *each = blocked; each < blocked + count; each++) {
        struct key key = make_key(cache, each->request->key, each->request->key_size);
        each->waiter = (struct waiter){.done = answer_blocked, .argument = each};
        each->countdown = &countdown;
        int error = load_join(cache, &key, &each->waiter, &loads[started]);
        if (error)
            answer_blocked(each, error, NULL);
        started += loads[started] != NULL;
    }
    /* Our own loads go first, so two callers that joined each other's cannot deadlock. */
    if (started > 0)
        cache->config.on_load(cache->config.context, loads, started);

    pthread_mutex_lock(&countdown.lock);
    while (countdown.left > 0)
        pthread_cond_wait(&countdown.reached_zero, &countdown.lock);
    pthread_mutex_unlock(&countdown.lock);
    pthread_cond_destroy(&countdown.reached_zero);
    pthread_mutex_destroy(&countdown.lock);
}

int crema_get(struct crema_cache *cache, const void *key, size_t key_size,
              struct crema_handle **handle)
{
    int error = try_hit(cache, key, key_size, handle);
    if (error != -ENOENT)
        return error;

    struct crema_request request = {.key = key, .key_size = key_size};
    struct blocked_request blocked = {.request = &request};
    struct crema_load *load;
    load_and_wait(cache, &blocked, &load, 1);
    *handle = request.handle;
    return request.error;
}

/* Loads the `missing` requests whose error is -ENOENT. */
static void load_missing(struct crema_cache *cache, struct crema_request *requests, size_t count,
                         size_t missing)
{
    struct blocked_request *blocked =
        calloc(missing, sizeof(struct blocked_request) + sizeof(struct crema_load *));
    size_t filled = 0;

    for (size_t i = 0; i < count; i++) {
        if (requests[i].error == -ENOENT && blocked)
            blocked[filled++].request = &requests[i];
        else if (requests[i].error == -ENOENT)
            requests[i].error = -ENOMEM;
    }
    if (blocked)
        load_and_wait(cache, blocked, (struct crema_load **)(blocked + missing), filled);
    free(blocked);
}

int crema_get_all(struct crema_cache *cache, struct crema_request *requests, size_t count)
{
    size_t missing = 0;

    for (struct crema_request *each = requests; each < requests + count; each++) {
        each->handle = NULL;
        each->error = count > CREMA_BATCH_MAX
                          ? -E2BIG
                          : try_hit(cache, each->key, each->key_size, &each->handle);
        missing += each->error == -ENOENT;
    }
    if (missing > 0)
        load_missing(cache, requests, count, missing);
    for (size_t i = 0; i < count; i++) {
        if (requests[i].error)
            return requests[i].error;
    }
    return 0;
}

static void answer_async(void *argument, int error, struct crema_handle *handle)
{
    struct async_request *request = argument;

    request->done(request->argument, error, handle);
    free(request);
}

int crema_get_async(struct crema_cache *cache, const void *key, size_t key_size,
                    crema_done_fn *done, void *argument)
{
    struct crema_handle *handle;
    int error = try_hit(cache, key, key_size, &handle);
    if (!error)
        done(argument, 0, handle);
    if (error != -ENOENT)
        return error;

    struct async_request *request = malloc(sizeof *request);
    if (!request)
        return -ENOMEM;
    *request = (struct async_request){{.done = answer_async, .argument = request}, done, argument};

    struct key hashed = make_key(cache, key, key_size);
    struct crema_load *load;
    error = load_join(cache, &hashed, &request->waiter, &load);
    if (error)
        free(request);
    else if (load)
        loader_pool_submit(cache->loader_pool, load);
    return error;
}
