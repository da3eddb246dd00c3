/*
 * The bytes of the cached pages pass after the pause, a chunk at a time, while the new daemon
 * serves. It asks for a chunk by its address in the old daemon, which then frees it. So the pause
 * does not grow with the bytes, and they are never in memory twice.
 */
#ifndef CREMAFS_RESTART_CHUNKS_H
#define CREMAFS_RESTART_CHUNKS_H

#include "pages/pages.h"

/* The old daemon's side. Returns once the other has closed the socket. */
void chunks_send(int socket);

struct puller;

/* Takes over the socket. Returns NULL without memory. */
struct puller *puller_create(struct store *store, int socket);
/* The page that had this address, with one reference; or NULL. */
struct page *puller_claim_page(struct puller *puller, uint64_t address);
/* Fetches in the background what no reader asks for first. */
void puller_start(struct puller *puller);
/* These three accept NULL. The store must be destroyed between the last two. */
bool puller_is_done(const struct puller *puller);
void puller_await(struct puller *puller);
void puller_destroy(struct puller *puller);

#endif
