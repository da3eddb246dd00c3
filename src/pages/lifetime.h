/* Expiry for a mount whose pages do not all have the same lifetime from the moment they arrive. */
#ifndef CREMAFS_PAGES_LIFETIME_H
#define CREMAFS_PAGES_LIFETIME_H

#include "pages/state.h"

/* Sets the cache's expiry: fixed lifetimes where they will do, since they cost a hit less. */
void lifetime_configure(const struct store_config *store, struct crema_config *cache);
/* The shorter of the file's two, or FOREVER_NS. */
uint64_t lifetime_shortest_ns(const struct file *file);

#endif
