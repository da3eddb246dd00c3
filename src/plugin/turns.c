#include "plugin/turns.h"

void turns_init(struct turns *turns)
{
    pthread_mutex_init(&turns->lock, NULL);
    list_init(&turns->row);
}

static bool is_for(const struct turn *turn, uint64_t file)
{
    return file && (turn->files[0] == file || turn->files[1] == file);
}

static bool clash(const struct turn *one, const struct turn *other)
{
    return one->is_for_all || other->is_for_all || is_for(one, other->files[0]) ||
           is_for(one, other->files[1]);
}

void turn_take(struct turns *turns, struct turn *turn)
{
    turn->blockers = 0;
    pthread_cond_init(&turn->unblocked, NULL);
    pthread_mutex_lock(&turns->lock);
    list_for_each (link, &turns->row)
        turn->blockers += clash(turn, container_of(link, struct turn, link));
    list_append(&turns->row, &turn->link);
    while (turn->blockers)
        pthread_cond_wait(&turn->unblocked, &turns->lock);
    pthread_mutex_unlock(&turns->lock);
}

void turn_give_up(struct turns *turns, struct turn *turn)
{
    pthread_mutex_lock(&turns->lock);
    for (struct list *link = turn->link.next; link != &turns->row; link = link->next) {
        struct turn *later = container_of(link, struct turn, link);
        if (clash(turn, later) && --later->blockers == 0)
            pthread_cond_signal(&later->unblocked);
    }
    list_remove(&turn->link);
    pthread_mutex_unlock(&turns->lock);
    pthread_cond_destroy(&turn->unblocked);
}
