/* Records reads for cremasim: a header, then "FILE FIRST_PAGE PAGE_COUNT" a line. */
#ifndef CREMAFS_PAGES_TRACE_H
#define CREMAFS_PAGES_TRACE_H

#include "pages/state.h"

/* Each does nothing when no trace is kept. */
void trace_begin(struct store *store);
void trace_read(struct store *store, uint64_t file_id, uint64_t first_page, unsigned page_count);
void trace_flush(struct store *store);

#endif
