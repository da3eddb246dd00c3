/*
 * Applies the per-path rules. What they say of a node is worked out when it gets a name and kept,
 * so a hit matches nothing. After a reload, or a directory's move, a sweep goes over all nodes.
 */
#ifndef CREMAFS_CHECK_APPLY_RULES_H
#define CREMAFS_CHECK_APPLY_RULES_H

#include "check/checker.h"

/* Takes a reference of its own. */
void apply_new_rules(struct checker *checker, struct rules *rules);
void apply_rules(struct checker *checker, struct node *node);
/* For a node that we, or somebody outside, moved. Accepts NULL. */
void apply_rules_after_move(struct checker *checker, struct node *node);
/* For an open file: gets ahead of a sweep, and renews a pin after a change or growth. */
void apply_rules_to_open_file(struct checker *checker, struct contents *contents);
/* A regular file's contents, made under the rules if need be. Returns NULL without memory. */
struct contents *node_contents(struct checker *checker, struct node *node);
/* Gives a compacted file its contents again, or -ENOMEM. Does nothing to other nodes. */
int node_expand(struct checker *checker, struct node *node);

#endif
