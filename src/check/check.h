/* Keeps a node's status, attributes and pages in step with the backing. Each function may block. */
#ifndef CREMAFS_CHECK_CHECK_H
#define CREMAFS_CHECK_CHECK_H

#include "check/checker.h"

/* Takes in a stat of the node, and drops whatever that shows to be out of date. */
void node_observe(struct checker *checker, struct node *node, const struct status *status);
/* Stats the node and observes that. */
int node_check(struct checker *checker, struct node *node, struct status *status);
/* The same, but with serve_stale an outage gives the last known status instead of an error. */
int node_check_or_recall(struct checker *checker, struct node *node, struct status *status);
/*
 * A stat straight after our change, whose reply has brought the attributes to the backing's client.
 */
int node_stat_after_change(struct checker *checker, struct node *node, int fd,
                           struct status *status);
/* After taking a lock, whose last holder may have written on any host. Waits for the kernel. */
void node_check_for_lock(struct checker *checker, struct node *node);
/* After a check, and before a reply that depends on the size: see page_cache_await. */
void node_await_size(struct tree *tree, struct node *node, bool until_sent);

#endif
