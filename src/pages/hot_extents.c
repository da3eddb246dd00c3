#include "pages/hot_extents.h"

#include <crema/cache.h>
#include <stdlib.h>

#include "base/units.h"

enum {
    MOST_EXTENTS = 4096, /* bounds our memory: a smaller extent weighs this share of the capacity */
    PASS_SLOTS = 64
};

/* Reads that go forward through an extent are one use of it, and get one verdict. */
struct pass {
    uint64_t key, end_page;
    bool is_hot;
};

struct hot_extents {
    struct crema_cache *cache;
    uint64_t capacity_pages;
    struct pass passes[PASS_SLOTS]; /* by key; a collision only counts a use twice */
};

/* An entry's value points at nothing: it is the weight. */
static uint32_t weigh(void *context, const void *key, size_t key_size, const void *value)
{
    (void)context, (void)key, (void)key_size;
    return (uint32_t)(uintptr_t)value;
}

struct hot_extents *hot_extents_create(uint64_t seed)
{
    struct crema_config config = {.struct_size = sizeof(config), .weigh = weigh, .seed = seed};
    struct hot_extents *hot = calloc(1, sizeof(*hot));

    if (hot && crema_create(&config, &hot->cache) == 0)
        return hot;
    free(hot);
    return NULL;
}

void hot_extents_destroy(struct hot_extents *hot)
{
    if (hot)
        crema_destroy(hot->cache);
    free(hot);
}

void hot_extents_resize(struct hot_extents *hot, uint64_t capacity_pages)
{
    hot->capacity_pages = capacity_pages;
    crema_resize(hot->cache, capacity_pages);
}

static bool count_use(struct hot_extents *hot, struct file_extent extent)
{
    uintptr_t weight = max_u64(extent.page_count, hot->capacity_pages / MOST_EXTENTS);

    if (crema_enter(hot->cache) < 0)
        return false;
    bool is_held = crema_find(hot->cache, &extent.key, sizeof(extent.key), CREMA_FIND_UNSAMPLED);
    crema_leave(hot->cache);
    if (is_held)
        return true;
    bool is_admitted = crema_would_admit(hot->cache, &extent.key, sizeof(extent.key));
    // NOLINTNEXTLINE(performance-no-int-to-ptr): see weigh
    crema_insert(hot->cache, &extent.key, sizeof(extent.key), (void *)weight);
    return is_admitted;
}

bool hot_extents_note(struct hot_extents *hot, struct file_extent extent, uint64_t first_page,
                      unsigned page_count)
{
    struct pass *pass = &hot->passes[extent.key % PASS_SLOTS];

    if (pass->key != extent.key || first_page < pass->end_page)
        *pass = (struct pass){.key = extent.key, .is_hot = count_use(hot, extent)};
    pass->end_page = first_page + page_count;
    return pass->is_hot;
}
