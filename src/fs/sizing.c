#include "fs/sizing.h"

#include <errno.h>

int sizing_resize(struct fs *fs, uint64_t size_bytes)
{
    struct sizing *sizing = &fs->sizing;

    pthread_mutex_lock(&sizing->lock);
    store_recall_loans(fs->store, size_bytes);
    bool fits = store_committed_bytes(fs->store) <= size_bytes;
    if (fits) {
        sizing->size_bytes = size_bytes;
        store_resize(fs->store, min_u64(size_bytes, sizing->ceiling_bytes));
        store_restart_advice(fs->store, size_bytes);
    }
    pthread_mutex_unlock(&sizing->lock);
    return fits ? 0 : -ENOSPC;
}

static void apply_ceiling(struct job *job)
{
    struct fs *fs = container_of(job, struct fs, sizing.job);
    struct sizing *sizing = &fs->sizing;

    pthread_mutex_lock(&sizing->lock);
    sizing->has_job = false;
    store_resize(fs->store, min_u64(sizing->size_bytes, sizing->ceiling_bytes));
    pthread_mutex_unlock(&sizing->lock);
}

void fs_limit_size(struct fs *fs, uint64_t ceiling_bytes)
{
    struct sizing *sizing = &fs->sizing;
    if (atomic_exchange(&sizing->ceiling_bytes, ceiling_bytes) != ceiling_bytes &&
        !atomic_exchange(&sizing->has_job, true))
        workers_submit(fs->chore_workers, &sizing->job, apply_ceiling);
}

uint64_t fs_used_bytes(struct fs *fs)
{
    return store_used_bytes(fs->store);
}
