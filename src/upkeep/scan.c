#include "upkeep/scan.h"

#include "meta/freshness.h"

/* After this long, what was looked up in a folder is ageing, and its scan starts again. */
#define PASS_NS (3 * SECOND_NS)
/* A program that reads many folders at random is slow to come back to one. */
#define FORGET_READING_NS (60 * SECOND_NS)
#define ACCESS_LASTS_NS SECOND_NS
#define LISTING_SERVES_NS (250 * MILLISECOND_NS)
#define SAME_TICK_NS (50 * MILLISECOND_NS)

enum {
    GUESS = 8, /* in credit */
    USE_EARNS = 4 * GUESS,
    LOADER_MISS_EARNS = 2 * GUESS
};

static const struct {
    int first_credit, most_credit, miss_earns;
    uint32_t window; /* kept ahead of a program that follows the listing */
} terms[GUESS_KINDS] = {
    [GUESS_FOLDER] = {16 * GUESS, 64 * GUESS, GUESS / 2, 0},
    [GUESS_NAME] = {256 * GUESS, 2048 * GUESS, GUESS / 2, 256},
    [GUESS_FILE] = {64 * GUESS, 256 * GUESS, GUESS / 8, 64},
    [GUESS_PLACES] = {32 * GUESS, 256 * GUESS, GUESS / 8, 64},
};

enum {
    PATTERN_ACCESSES = 3, /* fewer are no pattern yet */
    GUESSES_PER_ACCESS = 7,
    SKIPPED_NAMES = 16, /* that a program may pass over, and still be following the listing */
    /* A guess in any order is likely only once this share of the folder has been read. */
    STRAY_SHARE = 64,
    /* So much of a folder, read in any order, shows a loader that will read it all. */
    LOADER_FILES = 32,
    LOADER_SHARE = 32,
    NAMES_PER_ROUND_TRIP = 128, /* of a listing */
    BYTES_PER_NAME = 32,        /* of a directory's size, on most filesystems */
    UNSIZED_NAMES = 640,        /* assumed for a directory that shows no size */
    GUESSED_FOLDER_NAMES = 1024,
    SAMPLED_NAMES = 16,
    SUBFOLDERS_PER_VISIT = 16,
    MOST_WALK_VISITS = 8,
    READ_SCORE = 4,
    READING_SCORE = 9,
    TOP_SCORE = 32
};

void scans_init(struct scans *scans, struct tree *tree)
{
    scans->tree = tree;
    list_init(&scans->pending);
    for (int kind = 0; kind < GUESS_KINDS; kind++)
        scans->credits[kind] = terms[kind].first_credit;
    for (size_t i = 0; i < SCAN_SLOTS; i++)
        list_init(&scans->slots[i].link);
}

bool scans_can_afford(const struct scans *scans, enum guess_kind kind)
{
    return scans->credits[kind] >= GUESS;
}

void scans_pay(struct scans *scans, enum guess_kind kind, unsigned guesses)
{
    scans->credits[kind] -= (int)guesses * GUESS;
}

void scans_note_waste(struct scans *scans, enum guess_kind kind)
{
    if (scans->credits[kind] > -terms[kind].first_credit)
        scans->credits[kind] -= USE_EARNS;
}

static void earn(struct scans *scans, enum guess_kind kind, int credit)
{
    scans->credits[kind] += credit;
    if (scans->credits[kind] > terms[kind].most_credit)
        scans->credits[kind] = terms[kind].most_credit;
}

/* The folder's own, or else the idlest of its set. */
static struct scan *slot_for(struct scans *scans, uint64_t folder_id)
{
    struct scan *set = &scans->slots[folder_id % (SCAN_SLOTS / SCAN_WAYS) * SCAN_WAYS],
                *idlest = set;
    for (struct scan *scan = set; scan < set + SCAN_WAYS; scan++) {
        if (scan->folder_id == folder_id)
            return scan;
        if (max_u64(scan->used_ns, scan->started_ns) < max_u64(idlest->used_ns, idlest->started_ns))
            idlest = scan;
    }
    return idlest;
}

static struct scan *scan_of(struct scans *scans, const struct node *folder)
{
    struct scan *scan = slot_for(scans, folder->id);
    uint64_t now_ns = scans->tree->config.now_ns();
    bool is_same = scan->folder_id == folder->id;

    assert_held(&scans->tree->lock);
    if (is_same && now_ns < scan->started_ns + min_u64(PASS_NS, folder->ttl_ns))
        return scan;
    struct scan old =
        is_same && now_ns < scan->used_ns + FORGET_READING_NS ? *scan : (struct scan){0};
    bool goes_on = now_ns < old.used_ns + PASS_NS;
    list_remove(&scan->link);
    *scan = (struct scan){folder->id,
                          now_ns,
                          old.used_ns,
                          .cursors[GUESS_FILE] = old.cursors[GUESS_FILE],
                          .cursors[GUESS_PLACES] = old.cursors[GUESS_PLACES],
                          .miss_count = goes_on ? old.miss_count : 0,
                          .least_names = old.least_names,
                          .has_own_listing = old.has_own_listing};
    scan->cursors[GUESS_NAME].followed_to = goes_on ? old.cursors[GUESS_NAME].followed_to : 0;
    list_init(&scan->link);
    return scan;
}

static void make_pending(struct scans *scans, struct scan *scan, bool is_urgent)
{
    scan->used_ns = scans->tree->config.now_ns();
    scan->caller = scans->caller;
    list_remove(&scan->link);
    list_append(is_urgent ? scans->pending.next : &scans->pending, &scan->link);
}

static uint64_t likely_names(const struct scans *scans, const struct scan *scan,
                             const struct node *folder)
{
    const struct attribute *listing = known_listing(scans->tree, folder);
    uint64_t size = folder->status.stat.st_size;
    return max_u64(scan->least_names, listing ? listing_count(listing)
                                      : size  ? size / BYTES_PER_NAME
                                              : UNSIZED_NAMES);
}

uint64_t scan_listing_limit(const struct scan *scan)
{
    return max_u64(GUESSED_FOLDER_NAMES, 2 * (uint64_t)scan->miss_count * NAMES_PER_ROUND_TRIP);
}

void scans_note_long_listing(struct scans *scans, struct node *folder, uint64_t least_names)
{
    scan_of(scans, folder)->least_names = min_u64(least_names, UINT32_MAX);
}

void scans_drop_listings(struct scans *scans)
{
    uint64_t now_ns = scans->tree->config.now_ns();
    for (struct scan *scan = scans->slots; scan < scans->slots + SCAN_SLOTS; scan++) {
        if (!scan->has_own_listing || now_ns < scan->used_ns + LISTING_SERVES_NS)
            continue;
        struct node *folder = tree_node(scans->tree, scan->folder_id);
        if (folder)
            tree_drop_attributes(scans->tree, folder);
        scan->has_own_listing = false;
    }
}

static bool may_list(const struct node *folder)
{
    const struct traits *traits = folder->status.traits;
    return traits->is_remote && traits->listing != LISTING_IS_COSTLY &&
           !folder->status.is_automount;
}

static bool has_useful_listing(const struct scans *scans, const struct node *folder)
{
    const struct attribute *listing = fresh_attribute(scans->tree, folder, ATTRIBUTE_LISTING, "");
    struct listed first;
    if (!listing || !listing_brings_attributes(folder->status.traits))
        return listing;
    return scans->tree->config.now_ns() < listing->checked_ns + PASS_NS &&
           freshness(scans->tree, folder, listing->checked_ns) == FRESH &&
           (folder->status.traits->listing != LISTING_RENEWS || !listing_get(listing, 0, &first) ||
            first.is_renewed);
}

static bool is_walked(const struct scan *scan)
{
    return scan->cursors[GUESS_FOLDER].end > 0;
}

/* Under a full budget for metadata, more would be trimmed before their use. */
static uint64_t room_for_names(const struct scans *scans)
{
    const struct aging *aging = &scans->tree->aging;
    return aging->ghosts.buckets ? aging_window_names(aging) : UINT32_MAX;
}

static uint32_t window_for(const struct scans *scans, enum guess_kind kind)
{
    return min_u64(terms[kind].window, room_for_names(scans) / 4);
}

static void open_cursor(const struct scans *scans, struct scan *scan, enum guess_kind kind)
{
    scan->cursors[kind].end = max_u64(scan->cursors[kind].end, window_for(scans, kind));
}

/* The program is expected to do here what it has been doing elsewhere. */
static void expect_walk(struct scans *scans, struct scan *scan, const struct node *folder)
{
    if (window_for(scans, GUESS_NAME) < terms[GUESS_NAME].window)
        return;
    /* A few visits among many subfolders, as in .git/objects, are no walk yet. */
    if (scan->cursors[GUESS_FOLDER].access_count >=
        min_u64(MOST_WALK_VISITS, folder->status.stat.st_nlink / SUBFOLDERS_PER_VISIT))
        scan->cursors[GUESS_FOLDER].end = UINT32_MAX;
    if (scans->tree->config.now_ns() < scans->stat_ns + ACCESS_LASTS_NS)
        open_cursor(scans, scan, GUESS_NAME);
    if (scans->reading_score >= READING_SCORE)
        open_cursor(scans, scan, GUESS_FILE);
    if (scans->tree->config.now_ns() < scans->places_ns + ACCESS_LASTS_NS)
        open_cursor(scans, scan, GUESS_PLACES);
    scan->wants_listing |= may_list(folder) &&
                           scans->tree->config.now_ns() > folder->changed_ns + PASS_NS &&
                           !has_useful_listing(scans, folder) &&
                           likely_names(scans, scan, folder) <= GUESSED_FOLDER_NAMES;
}

void scans_add_guess(struct scans *scans, struct node *folder)
{
    struct scan *scan = scan_of(scans, folder);
    if (scan->is_entered || scan->is_guess)
        return;
    scan->is_guess = true;
    scan->cursors[GUESS_FILE] = scan->cursors[GUESS_PLACES] = (struct cursor){0};
    expect_walk(scans, scan, folder);
    make_pending(scans, scan, false);
}

void scans_add_sample(struct scans *scans, struct node *folder)
{
    struct scan *scan = scan_of(scans, folder);
    struct cursor *cursor = &scan->cursors[GUESS_NAME];

    cursor->end = max_u64(cursor->end, SAMPLED_NAMES);
    scan->wants_listing |= may_list(folder) && !known_listing(scans->tree, folder) &&
                           likely_names(scans, scan, folder) <= GUESSED_FOLDER_NAMES;
    make_pending(scans, scan, false);
}

/* `is_listing`: the program is about to list the folder itself. */
static struct scan *enter(struct scans *scans, struct node *folder, bool is_listing)
{
    struct scan *scan = scan_of(scans, folder);
    const struct dentry *name = node_first_name(folder);
    struct scan *parent = name && !scan->is_entered && folder->status.traits->is_remote
                              ? scan_of(scans, name->parent)
                              : NULL;

    if (parent && parent != scan) {
        earn(scans, GUESS_FOLDER, scan->is_guess ? USE_EARNS : terms[GUESS_FOLDER].miss_earns);
        if (++parent->cursors[GUESS_FOLDER].access_count >= 2 && !is_walked(parent))
            expect_walk(scans, parent, name->parent);
        if (is_walked(parent)) {
            bool wanted_listing = scan->wants_listing;
            expect_walk(scans, scan, folder);
            scan->wants_listing &= wanted_listing || !(is_listing || scan->is_guess);
            make_pending(scans, parent, true);
        }
    }
    scan->is_entered = true;
    scan->is_guess = false;
    make_pending(scans, scan, true);
    return scan;
}

void scans_note_opendir(struct scans *scans, struct node *folder)
{
    scan_of(scans, folder)->has_own_listing = false;
    if (scan_of(scans, folder)->is_guess ||
        !fresh_attribute(scans->tree, folder, ATTRIBUTE_LISTING, ""))
        enter(scans, folder, true);
}

static uint64_t listing_round_trips(const struct scans *scans, const struct scan *scan,
                                    const struct node *folder)
{
    return PATTERN_ACCESSES + likely_names(scans, scan, folder) / (NAMES_PER_ROUND_TRIP + 1);
}

void scans_note_check(struct scans *scans, struct node *folder)
{
    struct scan *scan = scan_of(scans, folder);
    uint64_t now_ns = scans->tree->config.now_ns();

    if (now_ns > scan->checked_ns + SAME_TICK_NS) {
        scan->checked_ns = now_ns;
        scan->check_count = 0;
    }
    if (++scan->check_count >= listing_round_trips(scans, scan, folder)) {
        scan->miss_count = max_u64(scan->miss_count, scan->check_count);
        scan->wants_listing = true;
        make_pending(scans, scan, false);
    }
}

void scans_note_missing(struct scans *scans, struct node *folder)
{
    const struct tree *tree = scans->tree;
    struct scan *scan = scan_of(scans, folder);
    uint64_t due_ns =
        known_listing(tree, folder)->checked_ns + tree->config.negative_ttl_ns / 3 * 2;

    if (++scan->miss_count >= listing_round_trips(scans, scan, folder) &&
        tree->config.now_ns() >= due_ns) {
        scan->wants_listing = true;
        make_pending(scans, scan, false);
    }
}

static void note_name_miss(struct scans *scans, struct scan *scan, const struct node *folder,
                           const char *name, bool is_listed)
{
    bool might_be_saved = is_listed ? !has_useful_listing(scans, folder)
                                    : !known_listing(scans->tree, folder) ||
                                          listing_rules_out(folder->status.traits, name);
    scan->miss_count += might_be_saved;
    /* With no room for guesses, only the attributes that a listing brings would be of use. */
    bool is_of_use = listing_brings_attributes(folder->status.traits) ||
                     likely_names(scans, scan, folder) <= room_for_names(scans);
    scan->wants_listing |= might_be_saved && is_of_use && may_list(folder) &&
                           scan->miss_count >= listing_round_trips(scans, scan, folder);
}

/* `position` is past the name's place in the listing, or 0. */
static void widen(const struct scans *scans, enum guess_kind kind, struct cursor *cursor,
                  uint32_t position, uint64_t name_count)
{
    uint32_t step = cursor->followed_to > 0 && position > cursor->followed_to
                        ? position - cursor->followed_to
                        : UINT32_MAX;
    /* Places are known only once two files were read, which count too. */
    uint32_t accesses = kind == GUESS_PLACES && cursor->access_count == 0 ? PATTERN_ACCESSES : 1;

    cursor->access_count += accesses;
    cursor->run_length = step <= SKIPPED_NAMES ? cursor->run_length + 1 : 0;
    cursor->strict_run_length = step == 1 ? cursor->strict_run_length + 1 : 0;
    cursor->followed_to = position;
    if (kind == GUESS_FILE && cursor->access_count < PATTERN_ACCESSES)
        return;
    /* Any order looks like the listing's now and then, and must not lose names by that. */
    if (cursor->strict_run_length >= 2 || cursor->run_length >= SKIPPED_NAMES) {
        bool has_started_again = cursor->next > position + terms[kind].window;
        cursor->next = has_started_again ? position : max_u64(cursor->next, position);
        cursor->end = has_started_again ? position : max_u64(cursor->end, position);
    }
    if (cursor->run_length > 0 && position <= cursor->end + SKIPPED_NAMES) {
        uint64_t window = window_for(scans, kind);
        if (kind != GUESS_NAME)
            window = min_u64(window, (uint64_t)GUESSES_PER_ACCESS * cursor->access_count);
        cursor->end = max_u64(cursor->end, position + window);
    } else if (cursor->access_count >= max_u64(PATTERN_ACCESSES, name_count / STRAY_SHARE) &&
               (kind != GUESS_NAME || name_count <= room_for_names(scans))) {
        cursor->end += accesses * GUESSES_PER_ACCESS;
    }
    /* Misses go on after the last guess, so what was fetched has been evicted. */
    if (cursor->next >= name_count &&
        cursor->end > 2 * name_count + 2 * (uint64_t)terms[kind].window)
        cursor->next = cursor->end = 0;
}

void scans_note_access(struct scans *scans, enum guess_kind kind, struct node *folder,
                       const char *name, bool was_guessed)
{
    const struct attribute *listing = known_listing(scans->tree, folder);
    struct listed listed = {0};
    uint64_t position = 0;
    bool is_listed = listing && listing_find(listing, name, &position, &listed);
    bool is_folder = is_listed && S_ISDIR(listed.type);

    if (kind == GUESS_FILE) {
        scans->reading_score = min_u64(TOP_SCORE, scans->reading_score + READ_SCORE);
    } else if (kind == GUESS_PLACES) {
        scans->places_ns = scans->tree->config.now_ns();
    } else if (!is_folder && (is_listed || !listing)) {
        scans->reading_score -= scans->reading_score > 0;
        scans->stat_ns = scans->tree->config.now_ns();
    }
    struct scan *scan = enter(scans, folder, false);
    struct cursor *cursor = &scan->cursors[kind];
    uint64_t name_count = likely_names(scans, scan, folder);
    bool is_loader = kind != GUESS_NAME &&
                     cursor->access_count >= max_u64(LOADER_FILES, name_count / LOADER_SHARE);
    /* Once the attributes that a listing brought are old, each guess costs a call as well. */
    bool was_costly = listing && folder->status.traits->listing == LISTING_RENEWS &&
                      freshness(scans->tree, folder, listing->checked_ns) != FRESH;

    if ((!was_guessed || was_costly) && (kind == GUESS_NAME || !listing))
        note_name_miss(scans, scan, folder, name, is_listed);
    if (is_folder || (listing && !is_listed))
        return;
    earn(scans, kind,
         was_guessed ? USE_EARNS
         : is_loader ? LOADER_MISS_EARNS
                     : terms[kind].miss_earns);
    /* The program has come back for other places. */
    if (kind == GUESS_PLACES && !was_guessed && listing && cursor->next >= name_count)
        *cursor = (struct cursor){0};
    widen(scans, kind, cursor, is_listed ? position + 1 : 0, name_count);
}
