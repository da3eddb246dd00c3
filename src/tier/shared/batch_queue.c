#include "tier/shared/batch_queue.h"

void batch_queue_init(struct batch_queue *queue, const struct batch_handler *handler, void *context,
                      struct workers *workers)
{
    *queue = (struct batch_queue){.handler = handler, .context = context, .workers = workers};
    pthread_mutex_init(&queue->lock, NULL);
    list_init(&queue->tasks);
    list_init(&queue->idle_runners);
    for (unsigned i = 0; i < handler->thread_count; i++) {
        queue->runners[i].queue = queue;
        list_append(&queue->idle_runners, &queue->runners[i].job.link);
    }
}

/* Returns false, and marks the runner idle, if nothing waits. */
static bool take_batch(struct batch_runner *runner, struct list *batch)
{
    struct batch_queue *queue = runner->queue;
    unsigned size = 0;
    list_init(batch);
    pthread_mutex_lock(&queue->lock);
    list_for_each (task, &queue->tasks) {
        if (size > 0 && !queue->handler->may_join(batch->next, task))
            continue;
        list_move_to_end(batch, task);
        if (++size == queue->handler->max_batch)
            break;
    }
    if (size == 0)
        list_append(&queue->idle_runners, &runner->job.link);
    pthread_mutex_unlock(&queue->lock);
    return size > 0;
}

static void work(struct job *job)
{
    struct batch_runner *runner = container_of(job, struct batch_runner, job);
    for (struct list batch; take_batch(runner, &batch);)
        runner->queue->handler->run(runner->queue->context, &batch);
}

void batch_queue_add(struct batch_queue *queue, struct list *task)
{
    pthread_mutex_lock(&queue->lock);
    list_append(&queue->tasks, task);
    struct list *idle = list_pop(&queue->idle_runners);
    pthread_mutex_unlock(&queue->lock);
    if (idle)
        workers_submit(queue->workers, container_of(idle, struct job, link), work);
}
