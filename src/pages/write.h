#ifndef CREMAFS_PAGES_WRITE_H
#define CREMAFS_PAGES_WRITE_H

#include <crema/writer.h>

/* The cache's writer hook: one backing write for a whole batch of pages. */
crema_write_fn write_to_backing;

#endif
