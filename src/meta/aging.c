#include "meta/aging.h"

#include <stdlib.h>

#include "base/units.h"
#include "cache/usage.h"

enum {
    WINDOW_SHARE = 32,
    LEAVING_TICKS = 2
};

void aging_init(struct aging *aging)
{
    *aging = (struct aging){0};
    for (int segment = 0; segment < NAME_SEGMENTS; segment++)
        list_init(&aging->segments[segment]);
}

void aging_free(struct aging *aging)
{
    free(aging->ghosts.buckets);
}

uint64_t aging_ghost_bytes(const struct aging *aging)
{
    return aging->ghosts.bucket_count * sizeof(struct ghost_bucket);
}

static uint64_t held_names(const struct aging *aging)
{
    return aging->counts[NAMES_WINDOW] + aging->counts[NAMES_ACTIVE] +
           aging->counts[NAMES_INACTIVE];
}

uint64_t aging_window_names(const struct aging *aging)
{
    return held_names(aging) / WINDOW_SHARE;
}

static struct dentry *oldest(const struct aging *aging, enum name_segment segment)
{
    return aging->counts[segment]
               ? container_of(aging->segments[segment].next, struct dentry, age_link)
               : NULL;
}

static unsigned idle_for(const struct aging *aging, unsigned used_tick)
{
    return ticks_between(used_tick, aging->tick);
}

/* Puts the name last, or with `as_oldest` first. */
static void enter(struct aging *aging, struct dentry *entry, enum name_segment segment,
                  bool as_oldest)
{
    struct list *head = &aging->segments[segment];
    entry->segment = segment;
    entry->used_tick = aging->tick;
    aging->counts[segment]++;
    list_append(as_oldest ? head->next : head, &entry->age_link);
}

void aging_remove(struct aging *aging, struct dentry *entry)
{
    aging->counts[entry->segment]--;
    list_remove(&entry->age_link);
}

static void move(struct aging *aging, struct dentry *entry, enum name_segment segment)
{
    aging_remove(aging, entry);
    enter(aging, entry, segment, false);
}

void aging_restore(struct aging *aging, struct dentry *entry, enum name_segment segment,
                   unsigned used_tick)
{
    move(aging, entry, segment);
    entry->used_tick = used_tick;
}

static bool displaces_victim(struct aging *aging, unsigned ghost_tick)
{
    struct dentry *victim = oldest(aging, NAMES_INACTIVE);
    /* Rounding alone can part two equal spans by one tick. */
    if (!victim || idle_for(aging, victim->used_tick) <= idle_for(aging, ghost_tick) + 1) {
        aging->refused_count++;
        return false;
    }
    unsigned used_tick = victim->used_tick; /* for its own ghost */
    aging_remove(aging, victim);
    enter(aging, victim, NAMES_WINDOW, true);
    victim->used_tick = used_tick;
    return true;
}

void aging_add(struct aging *aging, struct dentry *entry, uint64_t hash)
{
    unsigned ghost_tick;
    bool is_admitted = aging->ghosts.buckets && ghosts_take(&aging->ghosts, hash, &ghost_tick) &&
                       displaces_victim(aging, ghost_tick);
    enter(aging, entry, is_admitted ? NAMES_ACTIVE : NAMES_WINDOW, false);
    if (++aging->added_count * LAP_TICKS >= held_names(aging)) {
        aging->added_count = 0;
        aging->tick = (aging->tick + 1) & STAMP_MASK;
    }
}

void aging_use(struct aging *aging, struct dentry *entry)
{
    move(aging, entry, entry->segment == NAMES_WINDOW ? NAMES_WINDOW : NAMES_ACTIVE);
}

struct dentry *aging_oldest_admitted(const struct aging *aging)
{
    return oldest(aging, aging->counts[NAMES_INACTIVE] ? NAMES_INACTIVE : NAMES_ACTIVE);
}

struct dentry *aging_victim(const struct aging *aging)
{
    struct dentry *admitted = aging_oldest_admitted(aging);
    /* The slack keeps a round that evicts too many from wearing down the admitted names. */
    bool is_window_short = aging->counts[NAMES_WINDOW] <= aging_window_names(aging) / 2;
    return admitted && is_window_short ? admitted : oldest(aging, NAMES_WINDOW);
}

/* About one ghost for each name that is held. Without memory, the old ones stay. */
static void fit_ghosts(struct aging *aging)
{
    size_t wanted = held_names(aging) / GHOST_WAYS + 2;
    bool is_outgrown = wanted > 2 * (size_t)aging->ghosts.bucket_count && wanted <= UINT32_MAX;
    struct ghost_bucket *buckets = is_outgrown ? calloc(wanted, sizeof(*buckets)) : NULL;
    if (buckets) {
        free(aging->ghosts.buckets);
        aging->ghosts = (struct ghosts){buckets, wanted};
    }
}

void aging_evict(struct aging *aging, struct dentry *entry, uint64_t hash)
{
    fit_ghosts(aging);
    if (aging->ghosts.buckets && !entry->guess)
        ghosts_add(&aging->ghosts, hash, entry->used_tick);
    move(aging, entry, NAMES_LEAVING);
}

void aging_spare(struct aging *aging, struct dentry *entry)
{
    move(aging, entry, NAMES_ACTIVE);
}

void aging_recall_leaving(struct aging *aging, bool all)
{
    for (struct dentry *entry; (entry = oldest(aging, NAMES_LEAVING)) &&
                               (all || idle_for(aging, entry->used_tick) > LEAVING_TICKS);)
        aging_spare(aging, entry);
}

void aging_balance(struct aging *aging)
{
    while (aging->counts[NAMES_WINDOW] > aging_window_names(aging))
        move(aging, oldest(aging, NAMES_WINDOW), NAMES_ACTIVE);
}

struct dentry *aging_deactivate(struct aging *aging)
{
    if (aging->refused_count == 0 || aging->counts[NAMES_INACTIVE] >= aging->counts[NAMES_ACTIVE]) {
        aging->refused_count = 0;
        return NULL;
    }
    struct dentry *entry = oldest(aging, NAMES_ACTIVE);
    aging->refused_count--;
    move(aging, entry, NAMES_INACTIVE);
    return entry;
}
