#include "upkeep/search.h"

#include <string.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "meta/freshness.h"
#include "meta/listing.h"

enum {
    GUESS = 8,
    CREDIT = 64 * GUESS,
    USE_EARNS = 2 * GUESS,
    MISS_EARNS = 1,

    RECENT_LOOKUPS = 16, /* from which a search is learned */
    FOLDERS_AHEAD = 16,
    NAMES_AHEAD = 4,
    REPLAYED_LOOKUPS = 32
};

static uint64_t hash_name(const char *name)
{
    return XXH3_64bits(name, strlen(name));
}

/* The thread's next older missing name, from `*age` on; or NULL. */
static struct logged_lookup *find_missing(struct searches *searches, pid_t thread, unsigned *age)
{
    while (++*age <= min_u64(RECENT_LOOKUPS, searches->logged_count)) {
        struct logged_lookup *old =
            &searches->log[(searches->logged_count - *age) % LOGGED_LOOKUPS];
        if (old->thread == thread && old->is_missing)
            return old;
    }
    return NULL;
}

/* Both return whether the look-up goes on with a search. */
static bool learn_folder(struct searches *searches, const struct logged_lookup *now)
{
    const struct logged_lookup *old;
    unsigned age = 0;

    while ((old = find_missing(searches, now->thread, &age)) && old->name_hash != now->name_hash)
        continue;
    struct node *before =
        old && old->folder_id != now->folder_id ? tree_node(searches->tree, old->folder_id) : NULL;
    if (before)
        before->folder->next_searched_id = now->folder_id;
    return before;
}

static bool learn_name(struct searches *searches, const struct logged_lookup *last,
                       const struct logged_lookup *now)
{
    struct next_name *slot = &searches->names[last->name_hash % NEXT_NAME_SLOTS];

    if (last->folder_id != now->folder_id || last->name_hash == now->name_hash ||
        last->ends_search || !now->name[0])
        return false;
    slot->name_hash = last->name_hash;
    stpcpy(slot->next, now->name);
    return true;
}

void searches_note(struct searches *searches, pid_t thread, struct node *folder, const char *name,
                   bool is_missing, enum lookup_source source)
{
    assert_held(&searches->tree->lock);
    if (!folder->status.traits->is_remote)
        return;
    struct logged_lookup now = {thread, is_missing, .folder_id = folder->id, hash_name(name)};
    struct logged_lookup *last = find_missing(searches, thread, &(unsigned){0});

    if (strlen(name) < GUESSED_NAME_BYTES)
        stpcpy(now.name, name);
    if (last && (learn_name(searches, last, &now) || learn_folder(searches, &now)))
        last->ends_search = !is_missing;
    if (source != FROM_CACHE)
        searches->spent -= min_u64(searches->spent, source == FROM_GUESS ? USE_EARNS : MISS_EARNS);
    if (is_missing || source != FROM_CACHE)
        searches->log[searches->logged_count++ % LOGGED_LOOKUPS] = now;
}

/* Many clients look up one name of a folder at a time, so none is replayed in the program's own. */
static void replay(const struct searches *searches, const struct node *first, const char *name,
                   struct guesser *guesser)
{
    uint64_t count = searches->logged_count, at = count, hash = hash_name(name);
    const struct logged_lookup *start = NULL;

    while (!start && count - at < min_u64(LOGGED_LOOKUPS, count)) {
        const struct logged_lookup *old = &searches->log[--at % LOGGED_LOOKUPS];
        start = old->folder_id == first->id && old->name_hash == hash ? old : NULL;
    }
    for (unsigned left = REPLAYED_LOOKUPS; start && left > 0 && ++at < count;) {
        const struct logged_lookup *next = &searches->log[at % LOGGED_LOOKUPS];
        if (next->thread != start->thread || !next->name[0])
            continue;
        struct node *folder = tree_node(searches->tree, next->folder_id);
        if (folder && folder != first)
            guesser->guess(guesser, folder, next->name);
        left--;
    }
}

static bool may_be_missing(const struct tree *tree, const struct node *folder, const char *name)
{
    const struct dentry *entry = tree_peek_entry(tree, folder, name);
    const struct attribute *listing = known_listing(tree, folder);
    struct listed listed;
    uint64_t position;

    return entry ? !entry->node : !listing || !listing_find(listing, name, &position, &listed);
}

static void predict_names(const struct searches *searches, struct node *folder, const char *first,
                          struct guesser *guesser)
{
    const char *name = first;
    for (int i = 0; i < NAMES_AHEAD && may_be_missing(searches->tree, folder, name); i++) {
        uint64_t hash = hash_name(name);
        const struct next_name *slot = &searches->names[hash % NEXT_NAME_SLOTS];
        if (slot->name_hash != hash || strcmp(slot->next, first) == 0)
            return;
        guesser->guess(guesser, folder, name = slot->next);
    }
}

void searches_predict(const struct searches *searches, struct node *folder, const char *name,
                      struct guesser *guesser)
{
    uint64_t first_id = folder->id;

    replay(searches, folder, name, guesser);
    for (int i = 0; i < FOLDERS_AHEAD && may_be_missing(searches->tree, folder, name); i++) {
        uint64_t id = folder->folder->next_searched_id;
        predict_names(searches, folder, name, guesser);
        if (!id || id == first_id || !(folder = tree_node(searches->tree, id)))
            return;
        guesser->guess(guesser, folder, name);
    }
}

bool searches_pay(struct searches *searches)
{
    bool can_afford = searches->spent + GUESS <= CREDIT;
    searches->spent += can_afford ? GUESS : 0;
    return can_afford;
}
