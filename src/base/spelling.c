#include "base/spelling.h"

#include <ctype.h>
#include <string.h>

#include "base/units.h"

enum {
    LONGEST_WORD = 40,
    MOST_TYPOS = 3
};

/* Levenshtein's distance, in which swapping two neighbours also counts as one typo. */
static size_t count_typos(const char *typed, size_t typed_length, const char *word, size_t length)
{
    unsigned char table[LONGEST_WORD + 1][LONGEST_WORD + 1];
    for (size_t i = 0; i <= typed_length; i++) {
        for (size_t j = 0; j <= length; j++) {
            if (i == 0 || j == 0) {
                table[i][j] = i + j;
                continue;
            }
            int letter = tolower((unsigned char)typed[i - 1]);
            size_t least = min_u64(table[i - 1][j - 1] + (letter != word[j - 1]),
                                   min_u64(table[i - 1][j], table[i][j - 1]) + 1);
            if (i > 1 && j > 1 && letter == word[j - 2] &&
                tolower((unsigned char)typed[i - 2]) == word[j - 1])
                least = min_u64(least, table[i - 2][j - 2] + 1);
            table[i][j] = least;
        }
    }
    return table[typed_length][length];
}

void spelling_offer(struct spelling *spelling, const char *word)
{
    size_t typed_length = strnlen(spelling->typed, LONGEST_WORD + 1);
    size_t length = strcspn(word, "=");
    if (typed_length > LONGEST_WORD || length > LONGEST_WORD)
        return;
    size_t typos = count_typos(spelling->typed, typed_length, word, length);
    if (typos > min_u64(MOST_TYPOS, (typed_length + 1) / 2) ||
        (spelling->nearest && typos >= spelling->typos))
        return;
    spelling->nearest = word;
    spelling->typos = typos;
}
