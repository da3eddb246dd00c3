#include "tier/shared/crew.h"

bool crew_init(struct crew *crew, const struct crew_duty *duty, void *context)
{
    *crew = (struct crew){.duty = duty, .context = context};
    pthread_mutex_init(&crew->lock, NULL);
    list_init(&crew->queue);
    for (unsigned i = 0; i < CREW_THREADS; i++)
        crew->members[i].crew = crew;
    crew->workers = workers_create(duty->thread_name, CREW_THREADS);
    return crew->workers != NULL;
}

/* Returns false, and marks the member idle, if nothing waits. */
static bool take_batch(struct crew_member *member, struct list *batch)
{
    struct crew *crew = member->crew;
    unsigned size = 0;
    list_init(batch);
    pthread_mutex_lock(&crew->lock);
    list_for_each (task, &crew->queue) {
        if (size > 0 && !crew->duty->may_join(batch->next, task))
            continue;
        list_move_to_end(batch, task);
        if (++size == crew->duty->max_batch)
            break;
    }
    member->is_busy = size > 0;
    pthread_mutex_unlock(&crew->lock);
    return size > 0;
}

static void work(struct job *job)
{
    struct crew_member *member = container_of(job, struct crew_member, job);
    for (struct list batch; take_batch(member, &batch);)
        member->crew->duty->run(member->crew->context, &batch);
}

void crew_add(struct crew *crew, struct list *task)
{
    struct crew_member *idle = NULL;
    pthread_mutex_lock(&crew->lock);
    list_append(&crew->queue, task);
    for (unsigned i = 0; !idle && i < CREW_THREADS; i++)
        if (!crew->members[i].is_busy)
            idle = &crew->members[i];
    if (idle)
        idle->is_busy = true;
    pthread_mutex_unlock(&crew->lock);
    if (idle)
        workers_submit(crew->workers, &idle->job, work);
}
