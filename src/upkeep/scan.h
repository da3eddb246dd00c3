/*
 * Learns from misses what programs are doing in each folder, and says what to fetch ahead of them.
 *
 * A folder is listed once its misses have cost about as much as the listing will. Guesses then
 * follow the listing: a window ahead of a program that follows it too, and a few for each access in
 * any other order. Once two subfolders have been entered, the others are scanned as well.
 *
 * Each guess is paid for with credit, which guesses that were used earn back several times over,
 * and misses only a little. So guessing speeds up while it is right, and nearly stops while it is
 * wrong.
 */
#ifndef CREMAFS_UPKEEP_SCAN_H
#define CREMAFS_UPKEEP_SCAN_H

#include "base/credentials.h"
#include "meta/listing.h"
#include "meta/tree.h"

enum guess_kind {
    GUESS_FOLDER,
    GUESS_NAME,
    GUESS_FILE,   /* a small one, whole */
    GUESS_PLACES, /* of a file: see predict/places.h */
    GUESS_KINDS
};

enum {
    SCAN_SLOTS = 1024,
    SCAN_WAYS = 8
};

/* How far guesses of one kind have got, in positions of the folder's listing. */
struct cursor {
    uint32_t next, end;   /* what is left to do */
    uint32_t followed_to; /* just past the last access, or 0 if that was not in the listing */
    uint32_t access_count;
    uint32_t run_length, strict_run_length; /* of accesses in order; the second with no gap */
};

struct scan {
    uint64_t folder_id;
    uint64_t started_ns, used_ns;
    struct caller caller; /* guesses are made as the user whom they are for */
    struct list link;     /* among those that may have work */
    struct cursor cursors[GUESS_KINDS];
    uint32_t miss_count;  /* since the last listing, of those that another might save */
    uint32_t least_names; /* known from a listing that was given up */
    uint32_t check_count; /* in the tick of checked_ns */
    uint64_t checked_ns;
    bool wants_listing, has_own_listing;
    bool is_guess;   /* no program has come to the folder yet */
    bool is_entered; /* by a program */
};

/* Guarded by the tree's lock. */
struct scans {
    struct tree *tree;
    struct caller caller;     /* set before each call that tells of an access, or adds a guess */
    struct list pending;      /* the most urgent first */
    int credits[GUESS_KINDS]; /* in eighths of a guess */
    unsigned reading_score;   /* rises as files are read, and falls as names are only stat'ed */
    uint64_t stat_ns;         /* when a program last came for a name that is no folder */
    uint64_t places_ns;       /* the same for the known places of a file */
    struct scan slots[SCAN_SLOTS];
};

void scans_init(struct scans *scans, struct tree *tree);
/* `was_guessed`: it had been fetched ahead. If not, it is a miss. */
void scans_note_access(struct scans *scans, enum guess_kind kind, struct node *folder,
                       const char *name, bool was_guessed);
void scans_note_opendir(struct scans *scans, struct node *folder);
/* The listing has answered that a name is missing. */
void scans_note_missing(struct scans *scans, struct node *folder);
/* For each open file in it that is due for a stat which a listing could save, at every tick. */
void scans_note_check(struct scans *scans, struct node *folder);
/* Has a few of its names looked up, to see whether they share a stamp. */
void scans_add_sample(struct scans *scans, struct node *folder);
/* For a folder that a walk is expected to reach. */
void scans_add_guess(struct scans *scans, struct node *folder);
/* The most names that an unasked listing of the folder may read, and the news that it has more. */
uint64_t scan_listing_limit(const struct scan *scan);
void scans_note_long_listing(struct scans *scans, struct node *folder, uint64_t least_names);

/* Drops the listings that no program asked for, and that have served. */
void scans_drop_listings(struct scans *scans);

bool scans_can_afford(const struct scans *scans, enum guess_kind kind);
/* A guess was dropped unused, for lack of room. */
void scans_note_waste(struct scans *scans, enum guess_kind kind);
void scans_pay(struct scans *scans, enum guess_kind kind, unsigned guesses);

#endif
