/*
 * Each test of src/meta gets a fresh tree, locked, on a clock that moves only when the test moves
 * it. The tree's invariants are checked when the test ends.
 */
#ifndef CREMAFS_TESTS_META_FIXTURE_H
#define CREMAFS_TESTS_META_FIXTURE_H

#include <check.h>

#include "meta/freshness.h"

#define TTL_NS (10 * SECOND_NS)
#define REFRESH_NS (4 * SECOND_NS)
#define NEGATIVE_TTL_NS (2 * SECOND_NS)
#define CAPACITY_BYTES (64 * KIB)
#define CONTENTS_BYTES 100

extern struct tree *tree;
extern uint64_t now_ns;
extern unsigned forgotten_contents, freed_contents, renumberings;

TCase *tree_case(const char *name);
void assert_sound(void);

/* A stat of a local disk, begun a nanosecond after all before it. */
struct status stat_now(mode_t type, ino_t inode);
/* Both leave the node with no reference: only its name keeps it. */
struct node *add_status(struct node *parent, const char *name, const struct status *status);
struct node *add(struct node *parent, const char *name, mode_t type);
void remove_name(struct node *parent, const char *name);
/* Offers the tree an attribute that was asked for just now. */
void offer(struct node *node, enum attribute_kind kind, const char *name, size_t size);
/* NULL for a node with no path. The next call overwrites it. */
const char *path_of(const struct node *node);

TCase *aging_tests(void);
TCase *attribute_tests(void);
TCase *freshness_tests(void);
TCase *identity_tests(void);
TCase *invariant_tests(void);
TCase *random_tests(void);
TCase *tree_tests(void);

#endif
