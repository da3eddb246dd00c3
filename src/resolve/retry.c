#include "resolve/retry.h"

#include <string.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

/* A look-up can take long on a slow backing. An orphan keeps a file open, so it must end sooner. */
#define LOOKUP_NS (10 * SECOND_NS)
#define ORPHAN_NS SECOND_NS

#define for_each_retry(retry, retries)                                                         \
    for (struct retry * (retry) = (retries)->slots;                                            \
         (retries)->count > 0 && (retry) < (retries)->slots + MAX_RETRYING_THREADS; (retry)++) \
        if ((retry)->used_ns)

static void end(struct retries *retries, struct retry *retry)
{
    assert_held(&retries->lock);
    retries->count -= retry->used_ns != 0;
    descriptor_retire(retry->orphan.descriptor);
    *retry = (struct retry){0};
}

void retry_restore(struct retries *retries, struct retry begun)
{
    struct retry *oldest = retries->slots;
    lock_take(&retries->lock);
    for (struct retry *retry = retries->slots; retry < retries->slots + MAX_RETRYING_THREADS;
         retry++) {
        if (begun.thread && retry->thread == begun.thread) /* callers that we cannot see have 0 */
            end(retries, retry);
        if (retry->used_ns < oldest->used_ns)
            oldest = retry;
    }
    end(retries, oldest);
    *oldest = begun;
    oldest->used_ns = clock_now_ns();
    retries->count++;
    lock_release(&retries->lock);
}

void retry_begin(struct retries *retries, pid_t thread, uint64_t failed_id)
{
    retry_restore(retries, (struct retry){.thread = thread, .failed_id = failed_id});
}

static uint64_t hash_name(const char *name)
{
    return XXH3_64bits(name, strlen(name));
}

/*
 * The kernel repeats a look-up each time that it finds its entry outdated, also another thread's.
 */
static bool awaits_lookup(const struct retry *retry, const char *name)
{
    return retry->lookup_count == 0 || (retry->lookup_count < MAX_RETRY_LOOKUPS && retry->thread &&
                                        retry->name_hash == hash_name(name));
}

static struct retry *find_before_lookup(struct retries *retries, pid_t thread, const char *name)
{
    for_each_retry (retry, retries)
        if (retry->thread == thread && awaits_lookup(retry, name))
            return retry;
    return NULL;
}

bool retry_wants_lookup(struct retries *retries, pid_t thread, const char *name)
{
    if (retries->count == 0)
        return false;
    lock_take(&retries->lock);
    bool wants = find_before_lookup(retries, thread, name);
    lock_release(&retries->lock);
    return wants;
}

void retry_end_lookup(struct retries *retries, pid_t thread, const char *name, uint64_t found_id,
                      struct orphan orphan)
{
    lock_take(&retries->lock);
    struct retry *retry = find_before_lookup(retries, thread, name);
    descriptor_retire(retry ? retry->orphan.descriptor : orphan.descriptor);
    if (retry)
        *retry = (struct retry){clock_now_ns(),  thread,           retry->lookup_count + 1,
                                hash_name(name), retry->failed_id, found_id,
                                orphan};
    lock_release(&retries->lock);
}

bool retry_is_for(struct retries *retries, pid_t thread, uint64_t node_id)
{
    bool is_for = false;
    lock_take(&retries->lock);
    for_each_retry (retry, retries)
        is_for |= retry->thread == thread && retry->failed_id == node_id;
    lock_release(&retries->lock);
    return is_for;
}

struct descriptor *retry_find_orphan(struct retries *retries, uint64_t node_id)
{
    struct descriptor *orphan = NULL;
    lock_take(&retries->lock);
    for_each_retry (retry, retries)
        if (!orphan && retry->found_id == node_id)
            orphan = descriptor_get(retry->orphan.descriptor);
    lock_release(&retries->lock);
    return orphan;
}

struct orphan retry_take_orphan(struct retries *retries, pid_t thread, uint64_t node_id)
{
    struct orphan orphan = {0};
    lock_take(&retries->lock);
    for_each_retry (retry, retries) {
        if (!orphan.descriptor && retry->thread == thread && retry->found_id == node_id) {
            orphan = retry->orphan;
            retry->orphan.descriptor = NULL;
            end(retries, retry);
        }
    }
    lock_release(&retries->lock);
    return orphan;
}

void retry_prolong(struct retries *retries, pid_t thread, uint64_t node_id)
{
    lock_take(&retries->lock);
    for_each_retry (retry, retries)
        if (retry->thread == thread && retry->found_id == node_id)
            retry->used_ns = clock_now_ns();
    lock_release(&retries->lock);
}

void retries_prolong(struct retries *retries)
{
    lock_take(&retries->lock);
    for_each_retry (retry, retries)
        retry->used_ns = clock_now_ns();
    lock_release(&retries->lock);
}

void retries_expire(struct retries *retries, uint64_t now_ns)
{
    lock_take(&retries->lock);
    for_each_retry (retry, retries)
        if (now_ns >= retry->used_ns + (retry->lookup_count ? ORPHAN_NS : LOOKUP_NS))
            end(retries, retry);
    lock_release(&retries->lock);
}
