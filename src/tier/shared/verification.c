/*
 * The stat that must precede publishing. One covers all that waits for its descriptor as it starts.
 *
 * A stat that hangs keeps only its thread: its pages are dropped once they hold up other reads.
 */
#include <stdlib.h>

#include "base/clock.h"
#include "tier/shared/state.h"

#define OVERDUE_NS (300 * MILLISECOND_NS) /* with a tick, less than a read waits for a tier */

/* `shared->lock` guards it. */
struct verification {
    struct job job;
    struct list link;
    struct shared *shared;
    struct descriptor *source;
    struct list publications; /* empty once they are dropped */
    uint64_t created_ns;
    bool has_started;
};

static struct verification *verification_at(struct list *link)
{
    return container_of(link, struct verification, link);
}

static void destroy(struct verification *verification)
{
    descriptor_put(verification->source);
    free(verification);
}

static void verify(struct job *job)
{
    struct verification *verification = container_of(job, struct verification, job);
    struct shared *shared = verification->shared;
    struct list publications;
    struct status now;

    pthread_mutex_lock(&shared->lock);
    verification->has_started = true;
    pthread_mutex_unlock(&shared->lock);
    int error = backing_stat(shared->backing, verification->source->fd, &now);

    list_init(&publications);
    pthread_mutex_lock(&shared->lock);
    list_splice(&publications, &verification->publications);
    list_remove(&verification->link);
    pthread_mutex_unlock(&shared->lock);
    destroy(verification);

    for (struct list *link; (link = list_pop(&publications));) {
        struct tier_publication *publication = publication_at(link);
        if (!error && status_same_version(&publication->status, &now) &&
            publication->loaded_wall_ns >= shared_forgotten_wall_ns(shared, &publication->name)) {
            batch_queue_add(&shared->publishers, link);
        } else {
            shared->tier.rejections += publication->page_count;
            shared_release(shared, publication);
        }
    }
}

static struct verification *create(struct shared *shared, struct descriptor *source)
{
    struct verification *verification = malloc(sizeof(*verification));
    if (!verification)
        return NULL;
    *verification = (struct verification){
        .shared = shared, .source = descriptor_get(source), .created_ns = clock_now_ns()};
    list_init(&verification->publications);
    list_append(&shared->verifications, &verification->link);
    workers_submit_for(shared->verifiers, &source->path, &verification->job, verify);
    return verification;
}

bool verification_add(struct shared *shared, struct tier_publication *publication)
{
    struct verification *chosen = NULL;

    list_for_each (link, &shared->verifications) {
        struct verification *verification = verification_at(link);
        if (verification->source != publication->source)
            continue;
        if (list_is_empty(&verification->publications))
            return false;
        if (!verification->has_started)
            chosen = verification;
    }
    if (!chosen && !(chosen = create(shared, publication->source)))
        return false;
    list_append(&chosen->publications, &publication->link);
    return true;
}

void verifications_drop_overdue(struct shared *shared)
{
    uint64_t now_ns = clock_now_ns();
    struct list dropped, withdrawn;

    list_init(&dropped);
    list_init(&withdrawn);
    pthread_mutex_lock(&shared->lock);
    list_for_each (link, &shared->verifications) {
        struct verification *verification = verification_at(link);
        if (verification->created_ns + OVERDUE_NS > now_ns)
            break;
        list_splice(&dropped, &verification->publications);
        if (workers_withdraw(shared->verifiers, &verification->job))
            list_move_to_end(&withdrawn, link);
    }
    pthread_mutex_unlock(&shared->lock);

    for (struct list *link; (link = list_pop(&withdrawn));)
        destroy(verification_at(link));
    for (struct list *link; (link = list_pop(&dropped));) {
        shared->tier.drops += publication_at(link)->page_count;
        shared_release(shared, publication_at(link));
    }
}
