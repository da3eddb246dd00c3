/*
 * Learns how programs search for a file, so that the places to come can be asked in parallel.
 *
 * A compiler tries one name in folder after folder, and Python one name after another in a folder.
 * So each missing name teaches which folder follows its folder, or which name follows it. A program
 * that runs again also repeats its look-ups, so a log of them is replayed ahead of it. Guesses are
 * paid for with credit, as in scan.h.
 */
#ifndef CREMAFS_UPKEEP_SEARCH_H
#define CREMAFS_UPKEEP_SEARCH_H

#include "meta/tree.h"

enum {
    LOGGED_LOOKUPS = 512,
    NEXT_NAME_SLOTS = 256,
    GUESSED_NAME_BYTES = 56 /* longer names are never guessed */
};

/* Guarded by the tree's lock. */
struct searches {
    struct tree *tree;
    struct logged_lookup {
        pid_t thread;
        bool is_missing;
        bool ends_search; /* the next look-up found its file */
        uint64_t folder_id, name_hash;
        char name[GUESSED_NAME_BYTES]; /* or empty */
    } log[LOGGED_LOOKUPS];
    uint64_t logged_count; /* ever */
    struct next_name {
        uint64_t name_hash;
        char next[GUESSED_NAME_BYTES];
    } names[NEXT_NAME_SLOTS];
    unsigned spent; /* of the credit, in eighths of a guess */
};

/* Where the answer to a look-up came from. */
enum lookup_source {
    FROM_CACHE,
    FROM_GUESS, /* one of this module's */
    FROM_BACKING
};

/* For each look-up by a program, once it is answered. */
void searches_note(struct searches *searches, pid_t thread, struct node *folder, const char *name,
                   bool is_missing, enum lookup_source source);

struct guesser {
    void (*guess)(struct guesser *guesser, struct node *folder, const char *name);
};

/* Names the look-ups that are likely to follow this one. */
void searches_predict(const struct searches *searches, struct node *folder, const char *name,
                      struct guesser *guesser);
/* Returns false, and takes nothing, if the credit is spent. */
bool searches_pay(struct searches *searches);

#endif
