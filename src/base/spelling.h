/* Finds the word that a misspelt one most likely meant. */
#ifndef CREMAFS_BASE_SPELLING_H
#define CREMAFS_BASE_SPELLING_H

#include <stddef.h>

/* Start with only `typed` set, and offer each right word in turn. */
struct spelling {
    const char *typed;
    const char *nearest; /* NULL while no word has come close */
    size_t typos;
};

/* `word` is in lower case. It ends at a '=', if it has one. Of equals, the first offered wins. */
void spelling_offer(struct spelling *spelling, const char *word);

#endif
