/* Memory in huge pages, where the system gives them. */
#ifndef CREMAFS_BASE_HUGE_H
#define CREMAFS_BASE_HUGE_H

#include <stddef.h>

#include "base/units.h"

#define HUGE_PAGE_BYTES (2 * MIB)

/* Maps whole huge pages, which take no memory until they are touched. Returns NULL on failure. */
char *huge_map(size_t bytes);

#endif
