/* Turns a file as any editor saved it into plain text. */
#ifndef CREMAFS_RULES_DECODE_H
#define CREMAFS_RULES_DECODE_H

#include "rules/rules.h"

/*
 * Gives text to be freed: UTF-8 if a byte-order mark named another encoding, with no marks or NULs,
 * and with each line ended by a bare '\n'. Other bytes are left for the parser to judge, since they
 * do no harm in a comment.
 */
int decode_text(const char *bytes, size_t size, char **text, struct rules_error *error);

#endif
