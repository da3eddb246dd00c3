/* Opens the tiers on a thread of their own, which a disk that hangs may keep. */
#include <errno.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "tier/tier.h"

/* More than the wait for a dead daemon's lock, and than the index takes to read. */
#define PATIENCE_NS (3 * SECOND_NS)
#define DISK_BYTES_PER_SECOND (8192 * MIB)

struct tiers_opening {
    struct tiers_config config;
    struct backing *backing;

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t ended;
    bool has_ended, is_abandoned;
    int error;
    struct tiers *tiers;
};

static void *open_tiers(void *argument)
{
    struct tiers_opening *opening = argument;
    struct tiers *tiers;
    int error = tiers_create(&opening->config, opening->backing, &tiers);

    pthread_mutex_lock(&opening->lock);
    bool is_abandoned = opening->is_abandoned;
    opening->has_ended = true;
    opening->error = error;
    opening->tiers = tiers;
    pthread_cond_signal(&opening->ended);
    pthread_mutex_unlock(&opening->lock);
    if (is_abandoned) {
        tiers_destroy(tiers);
        free(opening);
    }
    return NULL;
}

int tiers_create_in_time(const struct tiers_config *config, struct backing *backing,
                         struct tiers **tiers)
{
    if (!config->disk_path)
        return tiers_create(config, backing, tiers);
    uint64_t deadline_ns =
        clock_now_ns() + PATIENCE_NS + config->disk_bytes / DISK_BYTES_PER_SECOND * SECOND_NS;
    struct tiers_opening *opening = malloc(sizeof(*opening));

    if (opening)
        *opening = (struct tiers_opening){*config, backing, PTHREAD_MUTEX_INITIALIZER,
                                          .ended = PTHREAD_COND_INITIALIZER};
    if (!opening || thread_start_detached("crema-disk", open_tiers, opening) < 0) {
        free(opening);
        return tier_out_of_memory();
    }
    pthread_mutex_lock(&opening->lock);
    while (!opening->has_ended && clock_wait_until(&opening->ended, &opening->lock, deadline_ns))
        continue;
    bool is_late = opening->is_abandoned = !opening->has_ended;
    int error = is_late ? -ETIMEDOUT : opening->error;
    *tiers = opening->tiers;
    pthread_mutex_unlock(&opening->lock);
    if (is_late)
        log_error("cannot use the disk folder %s: it does not answer", config->disk_path);
    else
        free(opening);
    return error;
}
