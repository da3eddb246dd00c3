/*
 * Miniature simulation (Waldspurger and others, 2017). A cache of N pages is modelled by the real
 * policy at R x N entries, fed with every use of a fixed share R of all pages.
 *
 * Each page has a position on a circle of 2^64, and a miniature samples the arc below its bound.
 * A file's pages lie a golden ratio apart, so any run of them gives almost exactly its share, and
 * a page that is not sampled costs one addition and one comparison.
 *
 * Whether a very hot page falls in the sample changes the hits a lot and the misses hardly at all.
 * So only misses are counted, and set against R x all requests.
 */
#include "pages/advisor.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "base/mix.h"
#include "base/units.h"
#include "cache/policy.h"

#define SMALLEST_BUDGET_BYTES MIB

enum {
    HALVINGS = 3, /* below the budget, and as many doublings above it */
    MINIATURES = 2 * HALVINGS + 1,
    /* One page in 32 is sampled, or more to keep the error small, or fewer to bound memory. */
    USUAL_SCALE = 32,
    FEWEST_ENTRIES = 512,
    MOST_ENTRIES = 4096,
};

/* A chained hash table of the resident pages. Node 0 stands for none. */
struct residents {
    uint16_t buckets[MOST_ENTRIES];
    uint16_t next[MOST_ENTRIES + 2];
    uint16_t used_count, evicted;
    struct policy_node nodes[]; /* one more than fit, for the newcomer that forces an eviction */
};

struct miniature {
    uint64_t size_bytes, entries;
    double share;
    uint64_t last_position;
    double miss_count;
    bool has_overflowed, has_failed;
    struct policy *policy; /* made with `residents`, for the first sample */
    struct residents *residents;
};

struct advisor {
    uint64_t seed;
    unsigned page_shift;
    /* Relaxed. A read that races with a reset or a resize may be counted in part. */
    _Atomic uint64_t last_position, request_count;

    pthread_mutex_t lock; /* guards the rest */
    uint64_t sampled_count;
    unsigned count;
    struct miniature miniatures[MINIATURES]; /* by rising size, and so by falling share */
};

static struct miniature plan_miniature(uint64_t size_bytes, uint64_t pages)
{
    uint64_t wanted = min_u64(max_u64(pages / USUAL_SCALE, FEWEST_ENTRIES), MOST_ENTRIES);
    uint64_t entries = min_u64(wanted, pages);

    return (struct miniature){
        .size_bytes = size_bytes,
        .entries = entries,
        .share = (double)entries / (double)pages,
        .last_position = entries == pages ? UINT64_MAX : UINT64_MAX / pages * entries,
    };
}

static bool build_miniature(struct miniature *miniature, uint64_t seed)
{
    size_t node_bytes = (miniature->entries + 2) * sizeof(struct policy_node);

    miniature->residents = calloc(1, sizeof(struct residents) + node_bytes);
    miniature->policy =
        policy_create(&(struct policy_config){.maximum = miniature->entries, .seed = seed});
    return miniature->residents && miniature->policy;
}

/* The link that leads to the node with this hash, or else the one that ends its chain. */
static uint16_t *find_link(struct residents *residents, uint64_t hash)
{
    uint16_t *link = &residents->buckets[hash % MOST_ENTRIES];

    while (*link && residents->nodes[*link].hash != hash)
        link = &residents->next[*link];
    return link;
}

static void simulate(struct miniature *miniature, uint64_t hash)
{
    struct residents *residents = miniature->residents;
    uint16_t *link = find_link(residents, hash);
    bool rejected;

    if (*link) {
        policy_touch(miniature->policy, &residents->nodes[*link]);
    } else {
        miniature->miss_count++;
        *link = residents->evicted ? residents->evicted : ++residents->used_count;
        residents->next[*link] = 0;
        residents->nodes[*link] = (struct policy_node){.hash = hash, .weight = 1};
        policy_add(miniature->policy, &residents->nodes[*link]);
    }
    /* All weights are 1, so a full miniature loses exactly one node for each that it gains. */
    struct policy_node *loser = policy_evict(miniature->policy, &rejected);
    if (loser) {
        miniature->has_overflowed = true;
        link = find_link(residents, loser->hash);
        residents->evicted = *link;
        *link = residents->next[*link];
    }
}

static void take_sample(struct advisor *advisor, uint64_t position)
{
    uint64_t hash = mix(position);

    advisor->sampled_count++;
    for (unsigned i = 0; i < advisor->count; i++) {
        struct miniature *miniature = &advisor->miniatures[i];
        if (position > miniature->last_position)
            break;
        if (!miniature->policy && !miniature->has_failed)
            miniature->has_failed = !build_miniature(miniature, advisor->seed);
        if (!miniature->has_failed)
            simulate(miniature, hash);
    }
}

void advisor_note(struct advisor *advisor, uint64_t file_id, uint64_t first_page,
                  unsigned page_count)
{
    uint64_t last_position = atomic_load_explicit(&advisor->last_position, memory_order_relaxed);
    uint64_t position = mix(file_id + advisor->seed) + first_page * GOLDEN_RATIO;
    bool has_lock = false;

    atomic_fetch_add_explicit(&advisor->request_count, page_count, memory_order_relaxed);
    for (unsigned i = 0; i < page_count; i++, position += GOLDEN_RATIO) {
        if (position > last_position)
            continue;
        if (!has_lock)
            pthread_mutex_lock(&advisor->lock);
        has_lock = true;
        take_sample(advisor, position);
    }
    if (has_lock)
        pthread_mutex_unlock(&advisor->lock);
}

/* A smaller cache is taken to keep the part of the lent data that fits, as it does in a loop. */
void advisor_note_kernel_hits(struct advisor *advisor, uint64_t page_count, uint64_t lent_bytes)
{
    atomic_fetch_add_explicit(&advisor->request_count, page_count, memory_order_relaxed);
    pthread_mutex_lock(&advisor->lock);
    for (unsigned i = 0; i < advisor->count; i++) {
        struct miniature *miniature = &advisor->miniatures[i];
        if (miniature->size_bytes >= lent_bytes)
            break;
        miniature->has_overflowed = true;
        miniature->miss_count += (double)page_count * miniature->share *
                                 (1 - (double)miniature->size_bytes / (double)lent_bytes);
    }
    pthread_mutex_unlock(&advisor->lock);
}

static void free_miniatures(struct advisor *advisor)
{
    for (unsigned i = 0; i < advisor->count; i++) {
        policy_destroy(advisor->miniatures[i].policy);
        free(advisor->miniatures[i].residents);
    }
    advisor->count = 0;
}

static void zero_counts(struct advisor *advisor)
{
    atomic_store_explicit(&advisor->request_count, 0, memory_order_relaxed);
    advisor->sampled_count = 0;
    for (unsigned i = 0; i < advisor->count; i++)
        advisor->miniatures[i].miss_count = 0;
}

void advisor_reset(struct advisor *advisor)
{
    pthread_mutex_lock(&advisor->lock);
    zero_counts(advisor);
    pthread_mutex_unlock(&advisor->lock);
}

void advisor_resize(struct advisor *advisor, uint64_t size_bytes)
{
    pthread_mutex_lock(&advisor->lock);
    free_miniatures(advisor);
    for (unsigned i = 0; i < MINIATURES; i++) {
        uint64_t bytes = size_bytes << i >> HALVINGS;
        uint64_t pages = bytes >> advisor->page_shift;
        if (bytes >= SMALLEST_BUDGET_BYTES && pages > 0)
            advisor->miniatures[advisor->count++] = plan_miniature(bytes, pages);
    }
    atomic_store_explicit(&advisor->last_position, advisor->miniatures[0].last_position,
                          memory_order_relaxed);
    zero_counts(advisor);
    pthread_mutex_unlock(&advisor->lock);
}

/* Once everything fits, more memory changes nothing, and its thinner sample would only add noise.
 */
void advisor_forecast(struct advisor *advisor, struct control_advice *advice)
{
    const struct miniature *model = NULL;

    pthread_mutex_lock(&advisor->lock);
    *advice = (struct control_advice){
        .request_count = atomic_load_explicit(&advisor->request_count, memory_order_relaxed),
        .sampled_count = advisor->sampled_count,
    };
    for (unsigned i = 0; i < advisor->count; i++) {
        const struct miniature *miniature = &advisor->miniatures[i];
        if (miniature->has_failed)
            continue;
        if (!model || model->has_overflowed)
            model = miniature;
        uint64_t expected = (uint64_t)((double)advice->request_count * model->share);
        advice->forecasts[advice->count++] = (struct control_forecast){
            .size_bytes = miniature->size_bytes,
            .sampled_count = expected,
            .hit_count = expected - min_u64(expected, (uint64_t)model->miss_count),
        };
    }
    pthread_mutex_unlock(&advisor->lock);
}

struct advisor *advisor_create(uint64_t size_bytes, unsigned page_shift, uint64_t seed)
{
    struct advisor *advisor = calloc(1, sizeof(*advisor));

    if (!advisor)
        return NULL;
    advisor->seed = mix(seed);
    advisor->page_shift = page_shift;
    pthread_mutex_init(&advisor->lock, NULL);
    advisor_resize(advisor, size_bytes);
    return advisor;
}

void advisor_destroy(struct advisor *advisor)
{
    if (advisor)
        free_miniatures(advisor);
    free(advisor);
}
