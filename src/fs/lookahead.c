#include "fs/lookahead.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "fs/listing.h"
#include "fs/names.h"
#include "fs/trim.h"

enum {
    WINDOW_NAMES = 256, /* kept ahead of a program that follows the listing */
    SKIPPED_NAMES = 16, /* that it may pass over and still be following */
    /* Any other order earns only a few names a miss, so that random look-ups waste little. */
    STRAY_MISSES = 4,
    NAMES_PER_STRAY_MISS = 7,
    SCOUT_SHARE = 4 /* of the call threads */
};

/* One thread's part in the work on a listing. */
struct scout {
    struct job job;
    struct fs *fs;
    struct node *directory;
    struct fact *listing;
};

static bool is_dot(const char *name)
{
    return strcmp(name, ".") == 0 || strcmp(name, "..") == 0;
}

/* Called with the tree's lock. */
static bool take_name(struct scout *scout, struct listed *listed)
{
    struct fs *fs = scout->fs;
    struct lookahead *ahead = &scout->listing->lookahead;

    while (ahead->next < ahead->end && !fs->is_stopping &&
           listing_get(scout->listing, ahead->next++, listed)) {
        const struct entry *entry = tree_find_entry(&fs->tree, scout->directory, listed->name);
        if (!is_dot(listed->name) && entry_freshness(fs, entry) == EXPIRED)
            return true;
    }
    return false;
}

static void run_scout(struct job *job)
{
    struct scout *scout = container_of(job, struct scout, job);
    struct fs *fs = scout->fs;
    struct listed listed;
    struct found found;
    int error = 0;

    tree_lock(&fs->tree);
    while ((!error || error == -ENOENT) && take_name(scout, &listed)) {
        tree_unlock(&fs->tree);
        error = name_find(fs, scout->directory, listed.name, &found);
        trim_if_needed(fs);
        tree_lock(&fs->tree);
        if (!error)
            tree_unreference(&fs->tree, found.node);
    }
    fs->scout_count--;
    tree_unreference(&fs->tree, scout->directory);
    tree_unlock(&fs->tree);
    fact_put(scout->listing);
    free(scout);
}

/* The rest are called with the tree's lock. */
static void send_scouts(struct fs *fs, struct node *directory, struct fact *listing)
{
    const struct lookahead *ahead = &listing->lookahead;
    for (uint64_t position = ahead->next;
         position < ahead->end && fs->scout_count < fs->call_thread_count / SCOUT_SHARE;
         position++) {
        struct scout *scout = malloc(sizeof(*scout));
        if (!scout)
            return;
        *scout = (struct scout){.fs = fs, .directory = directory, .listing = listing};
        fs->scout_count++;
        directory->references++;
        listing->references++;
        workers_submit(fs->call_workers, &scout->job, run_scout);
    }
}

static bool find_nearby(const struct fact *listing, const char *name, uint64_t *position)
{
    uint64_t next = listing->lookahead.next;
    struct listed listed;
    for (*position = next - min_u64(next, WINDOW_NAMES);
         *position < next + SKIPPED_NAMES && listing_get(listing, *position, &listed); ++*position)
        if (strcmp(listed.name, name) == 0)
            return true;
    return false;
}

/* One look-up after a listing is no pattern yet, even of the first name. */
static void widen(struct fact *listing, const char *name)
{
    struct lookahead *ahead = &listing->lookahead;
    uint64_t position;
    bool is_nearby = find_nearby(listing, name, &position);

    ahead->miss_count++;
    if (is_nearby && ahead->followed_to > 0 && position >= ahead->followed_to) {
        ahead->next = max_u64(ahead->next, position + 1);
        ahead->end = max_u64(ahead->end, position + 1 + WINDOW_NAMES);
    } else if (ahead->miss_count >= STRAY_MISSES) {
        ahead->end += NAMES_PER_STRAY_MISS;
    }
    ahead->end = min_u64(ahead->end, listing_count(listing));
    ahead->followed_to = is_nearby ? position + 1 : 0;
}

void lookahead_note_miss(struct fs *fs, struct node *directory, const char *name)
{
    tree_lock(&fs->tree);
    struct fact *listing = fact_peek(fs, directory, FACT_LISTING, "");
    if (listing) {
        widen(listing, name);
        send_scouts(fs, directory, listing);
    }
    tree_unlock(&fs->tree);
}
