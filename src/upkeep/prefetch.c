/* Starts what scan.h and search.h ask for, as far as there are threads and room. */
#include <stdlib.h>
#include <string.h>

#include "check/lookup.h"
#include "meta/path.h"
#include "meta/stamps.h"
#include "upkeep/prefetch_job.h"

/* The program has moved on from a folder that it has not used for this long. */
#define ABANDONED_NS (2 * SECOND_NS)
#define JUST_CHANGED_NS (5 * MILLISECOND_NS)
#define STILL_CHANGING_NS (500 * MILLISECOND_NS)
#define LONGEST_AWAIT_NS (2 * SECOND_NS)
/* Bounds the data that a program's own read may have to queue behind. */
#define MOST_FLYING_BYTES (2 * MIB)

enum {
    THREAD_SHARE = 4,   /* of the call threads */
    STALLED_SHARES = 8, /* that guesses may take in all, if they hang */
    MOST_STEPS = 256,   /* through listings, in one hold of the tree's lock */
    /* More would only contend: the client answers from memory, or one look-up at a time. */
    CHEAP_LOOK_UPS = 2
};

/* What is running in one folder. */
struct activity {
    unsigned look_up_count;
    bool has_name, has_search; /* the second for that name */
};

static struct activity activity_in(const struct upkeep *upkeep, const struct node *folder,
                                   const char *name)
{
    struct activity found = {0};
    for (const struct list *link = upkeep->prefetches.next; link != &upkeep->prefetches;
         link = link->next) {
        const struct prefetch *running = container_of(link, struct prefetch, link);
        found.look_up_count += running->folder == folder && running->kind == GUESS_NAME;
        bool is_for_name = running->folder == folder && strcmp(running->name, name) == 0;
        found.has_name |= is_for_name;
        found.has_search |= is_for_name && running->is_search;
    }
    return found;
}

static void dispatch(struct upkeep *upkeep);

static void run_job(struct job *job)
{
    struct prefetch *prefetch = container_of(job, struct prefetch, job);
    struct upkeep *upkeep = prefetch->upkeep;
    struct credentials credentials = credentials_of(&prefetch->caller, true);

    credentials_use(&credentials);
    tree_lock(upkeep->tree);
    prefetch_run(prefetch);
    node_put(upkeep->tree, prefetch->folder);
    list_remove(&prefetch->link);
    upkeep->prefetch_count--;
    pthread_cond_broadcast(&upkeep->job_ended);
    dispatch(upkeep);
    tree_unlock(upkeep->tree);
    credentials_use(NULL);
    free(credentials.groups);
    free(prefetch);
    trim_if_needed(upkeep);
}

struct in_flight {
    unsigned count;
    uint64_t bytes;
};

/* Guesses that have stalled count only in their own folder or submount. Accepts NULL for none. */
static struct in_flight in_flight_for(const struct upkeep *upkeep, const struct node *folder)
{
    uint64_t now_ns = clock_now_ns();
    dev_t submount = folder ? folder->status.stat.st_dev : 0;
    struct in_flight found = {0};

    for (const struct list *link = upkeep->prefetches.next; link != &upkeep->prefetches;
         link = link->next) {
        const struct prefetch *running = container_of(link, struct prefetch, link);
        if (now_ns < running->started_ns + STALL_NS || running->folder == folder ||
            (submount && running->folder->status.stat.st_dev == submount)) {
            found.count++;
            found.bytes += running->bytes;
        }
    }
    return found;
}

static bool has_thread(const struct upkeep *upkeep, const struct node *folder)
{
    unsigned most = upkeep->pools->call_slots / THREAD_SHARE;
    return !upkeep->pools->is_stopping && !upkeep->pools->is_pausing &&
           (upkeep->prefetch_count < most || (upkeep->prefetch_count < STALLED_SHARES * most &&
                                              in_flight_for(upkeep, folder).count < most));
}

static void start(struct upkeep *upkeep, struct prefetch wanted, const char *name)
{
    struct prefetch *prefetch = malloc(sizeof(*prefetch) + strlen(name) + 1);
    if (!prefetch)
        return;
    *prefetch = wanted;
    prefetch->upkeep = upkeep;
    stpcpy(prefetch->name, name);
    node_get(prefetch->folder);
    list_append(&upkeep->prefetches, &prefetch->link);
    upkeep->prefetch_count++;
    prefetch->started_ns = clock_now_ns();
    prefetch->path = path_of_name_for_quota(prefetch->folder, name);
    workers_submit_for(upkeep->pools->calls, &prefetch->path, &prefetch->job, run_job);
}

enum choice {
    PASS_OVER,
    GUESS_NOW,
    GUESS_LATER
};

static enum choice choose(struct upkeep *upkeep, struct prefetch *wanted,
                          const struct listed *listed)
{
    const struct dentry *entry = tree_peek_entry(upkeep->tree, wanted->folder, listed->name);
    const struct node *node = entry ? entry->node : NULL;
    enum freshness age = entry_freshness(upkeep->tree, entry);
    bool is_cheap = listing_brings_attributes(wanted->folder->status.traits);
    struct store *store = upkeep->files->store;
    mode_t type = node ? node->status.stat.st_mode & S_IFMT : listed->type;

    if (listed_is_dot(listed) || (node && (node->changes || node->pending_changes)) ||
        (entry && !node && age != EXPIRED))
        return PASS_OVER;
    struct activity running = activity_in(upkeep, wanted->folder, listed->name);
    if (wanted->kind == GUESS_FOLDER)
        return !S_ISDIR(type) ? PASS_OVER : running.has_name ? GUESS_LATER : GUESS_NOW;
    if (wanted->kind == GUESS_NAME) {
        if (age == FRESH || (age == AGEING && !is_cheap) || running.has_name)
            return PASS_OVER;
        return is_cheap && running.look_up_count >= CHEAP_LOOK_UPS ? GUESS_LATER : GUESS_NOW;
    }
    /* Until its size is known, it may be as small or as large as this guess needs. */
    uint64_t size = node ? node->status.stat.st_size : wanted->kind == GUESS_FILE ? 1 : INT64_MAX;
    struct footprint parts =
        prefetch_parts(upkeep, wanted->kind, wanted->folder, listed->name, size);
    wanted->bytes = node ? footprint_bytes(&parts) : 0;
    if ((type && !S_ISREG(type)) || parts.count == 0 ||
        (node && !prefetch_is_worthwhile(upkeep, wanted->kind, node, &parts)) ||
        !allowance_covers(&upkeep->allowances, name_kind(listed->name), wanted->bytes))
        return PASS_OVER;
    uint64_t bytes = in_flight_for(upkeep, wanted->folder).bytes + wanted->bytes;
    bool has_room = bytes <= MOST_FLYING_BYTES && store_has_room_to_prefetch(store, bytes);
    bool is_expected = wanted->kind == GUESS_PLACES || store_expects_whole_reads(store);
    return has_room && !running.has_name && is_expected ? GUESS_NOW : GUESS_LATER;
}

/* Returns whether the cursor has reached its end. */
static bool advance(struct upkeep *upkeep, struct scan *scan, struct node *folder,
                    enum guess_kind kind, unsigned *steps)
{
    const struct attribute *listing = known_listing(upkeep->tree, folder);
    struct cursor *cursor = &scan->cursors[kind];
    struct listed listed;

    for (; cursor->next < cursor->end && listing_get(listing, cursor->next, &listed);
         cursor->next++) {
        struct prefetch wanted = {.folder = folder, .caller = scan->caller, .kind = kind};
        if (++*steps > MOST_STEPS || !has_thread(upkeep, folder) ||
            !scans_can_afford(&upkeep->scans, kind))
            return false;
        /* The program has just asked for that one itself. */
        enum choice choice =
            cursor->next + 1 == cursor->followed_to ? PASS_OVER : choose(upkeep, &wanted, &listed);
        if (choice == GUESS_LATER)
            return false;
        if (choice == GUESS_NOW) {
            scans_pay(&upkeep->scans, kind, 1);
            start(upkeep, wanted, listed.name);
        }
    }
    return true;
}

/*
 * A listing and a change of names exclude each other in the backing's kernel. So in a folder that
 * is being filled it starts straight after a creation, while the program writes the file.
 */
static bool is_between_changes(const struct node *folder)
{
    uint64_t age_ns = clock_now_ns() - folder->changed_ns;
    return folder->changes || (age_ns > JUST_CHANGED_NS && age_ns < STILL_CHANGING_NS);
}

/* Returns whether the scan has nothing left to do. */
static bool dispatch_scan(struct upkeep *upkeep, struct scan *scan, unsigned *steps)
{
    struct node *folder = tree_node(upkeep->tree, scan->folder_id);
    if (!folder || folder->was_removed || clock_now_ns() > scan->used_ns + ABANDONED_NS)
        return true;
    if (folder->is_being_listed || folder->moves || activity_in(upkeep, folder, "").has_name) {
        scan->wants_listing = false;
        return false;
    }
    if (scan->wants_listing && (is_between_changes(folder) || !has_thread(upkeep, folder)))
        return false;
    if (scan->wants_listing) {
        start(upkeep,
              (struct prefetch){
                  .folder = folder, .caller = scan->caller, .most_names = scan_listing_limit(scan)},
              "");
        scan->wants_listing = false;
        scan->has_own_listing = true;
        scan->miss_count = 0;
        return false;
    }
    if (!known_listing(upkeep->tree, folder))
        return !folder->open_count; /* a program that has it open is about to list it */

    bool is_done = true;
    for (int kind = 0; kind < GUESS_KINDS; kind++)
        is_done &= advance(upkeep, scan, folder, kind, steps);
    return is_done;
}

static void dispatch(struct upkeep *upkeep)
{
    unsigned steps = 0;
    assert_held(&upkeep->tree->lock);
    list_for_each (link, &upkeep->scans.pending) {
        if (++steps > MOST_STEPS || !has_thread(upkeep, NULL))
            return;
        if (dispatch_scan(upkeep, container_of(link, struct scan, link), &steps))
            list_remove(link);
    }
}

static bool may_guess_in(const struct upkeep *upkeep, const struct node *folder)
{
    return upkeep->may_prefetch && folder->ttl_ns > 0;
}

struct search_guesser {
    struct guesser guesser;
    struct upkeep *upkeep;
    const struct caller *caller;
};

static void guess_for_search(struct guesser *guesser, struct node *folder, const char *name)
{
    const struct search_guesser *search = container_of(guesser, struct search_guesser, guesser);
    struct upkeep *upkeep = search->upkeep;
    struct prefetch wanted = {
        .folder = folder, .caller = *search->caller, .kind = GUESS_NAME, .is_search = true};

    if (has_thread(upkeep, folder) && may_guess_in(upkeep, folder) && !folder->was_removed &&
        upkeep->tree->config.negative_ttl_ns > 0 &&
        entry_freshness(upkeep->tree, tree_peek_entry(upkeep->tree, folder, name)) == EXPIRED &&
        !missing_by_listing(upkeep->tree, folder, name, caller_identity(search->caller)) &&
        !activity_in(upkeep, folder, name).has_name && searches_pay(&upkeep->searches))
        start(upkeep, wanted, name);
}

bool prefetch_await_search(struct upkeep *upkeep, const struct node *folder, const char *name)
{
    uint64_t deadline_ns = clock_now_ns() + LONGEST_AWAIT_NS;

    tree_lock(upkeep->tree);
    bool is_searched = activity_in(upkeep, folder, name).has_search;
    while (activity_in(upkeep, folder, name).has_search &&
           lock_wait_until(&upkeep->tree->lock, &upkeep->job_ended, deadline_ns))
        continue;
    tree_unlock(upkeep->tree);
    return is_searched;
}

void prefetch_note_name(struct upkeep *upkeep, const struct caller *caller, struct node *folder,
                        const char *name, enum name_guess guess)
{
    struct search_guesser search = {{guess_for_search}, upkeep, caller};

    if (!may_guess_in(upkeep, folder))
        return;
    count(upkeep->counters, COUNT_STATAHEAD_USED, guess != NOT_GUESSED);
    if (guess != GUESSED_BY_SCAN && folder->status.traits->is_remote)
        searches_predict(&upkeep->searches, folder, name, &search.guesser);
    upkeep->scans.caller = *caller;
    scans_note_access(&upkeep->scans, GUESS_NAME, folder, name, guess == GUESSED_BY_SCAN);
    dispatch(upkeep);
}

void prefetch_note_open(struct upkeep *upkeep, const struct caller *caller, struct node *node,
                        bool was_guessed)
{
    const struct dentry *name = node_first_name(node);
    uint64_t size = node->status.stat.st_size;

    node->contents->is_prefetched = false;
    if (!name || !may_guess_in(upkeep, name->parent) || !node->status.traits->is_remote)
        return;
    upkeep->scans.caller = *caller;
    if (node_may_share_stamp(upkeep->tree, node))
        scans_add_sample(&upkeep->scans, name->parent);
    for (enum guess_kind kind = GUESS_FILE; kind <= GUESS_PLACES; kind++) {
        struct footprint parts = prefetch_parts(upkeep, kind, name->parent, name->name, size);
        if (parts.count == 0)
            continue;
        allowance_earn(&upkeep->allowances, name_kind(name->name), footprint_bytes(&parts));
        scans_note_access(&upkeep->scans, kind, name->parent, name->name, was_guessed);
    }
    dispatch(upkeep);
}

void prefetch_note_opendir(struct upkeep *upkeep, const struct caller *caller, struct node *folder)
{
    if (!may_guess_in(upkeep, folder))
        return;
    upkeep->scans.caller = *caller;
    scans_note_opendir(&upkeep->scans, folder);
    dispatch(upkeep);
}

void prefetch_note_missing(struct upkeep *upkeep, const struct caller *caller, struct node *folder)
{
    if (!may_guess_in(upkeep, folder))
        return;
    upkeep->scans.caller = *caller;
    scans_note_missing(&upkeep->scans, folder);
    dispatch(upkeep);
}

bool prefetch_note_check(struct upkeep *upkeep, const struct caller *opener, struct node *node)
{
    struct dentry *name = node_first_name(node);
    if (!name || !may_guess_in(upkeep, name->parent) ||
        node->status.traits->listing != LISTING_RENEWS || node->ttl_ns < SECOND_NS ||
        !node->checked_ns || rules_given(upkeep->tree->rules) & RULE_TTL)
        return false;
    upkeep->scans.caller = *opener;
    if (renewed_by_listing(upkeep->tree, name->parent, name->name))
        refresh_entry(upkeep, name);
    else
        scans_note_check(&upkeep->scans, name->parent);
    return true;
}

void prefetch_resume(struct upkeep *upkeep)
{
    tree_lock(upkeep->tree);
    for (; upkeep->wasted_files < upkeep->counters->totals[COUNT_PREFETCH_WASTED_FILES];
         upkeep->wasted_files++)
        scans_note_waste(&upkeep->scans, GUESS_FILE);
    dispatch(upkeep);
    tree_unlock(upkeep->tree);
}

static bool is_in_background_use(const struct upkeep *upkeep, const struct node *folder,
                                 const char *name)
{
    const struct dentry *entry = tree_peek_entry(upkeep->tree, folder, name);
    return activity_in(upkeep, folder, name).has_name ||
           (entry && (entry->is_refreshing || (entry->node && entry->node->is_refreshing)));
}

void upkeep_await_name(struct upkeep *upkeep, const struct node *folder, const char *name)
{
    uint64_t deadline_ns = clock_now_ns() + LONGEST_AWAIT_NS;
    while (folder->status.traits->is_remote && is_in_background_use(upkeep, folder, name) &&
           lock_wait_until(&upkeep->tree->lock, &upkeep->job_ended, deadline_ns))
        continue;
}
