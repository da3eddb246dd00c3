/*
 * Refresh after write, as in Caffeine, for files whose version rests on mtime alone: an edit can
 * put that back. A page that is used an hour after it was loaded is queued, read again and
 * compared.
 */
#ifndef CREMAFS_PAGES_REREAD_H
#define CREMAFS_PAGES_REREAD_H

#include "pages/file_read.h"

/* For a read that has its pages. */
void reread_note_read(const struct read *read);
/* For a file whose reads the kernel answers, so that any page may be in use. */
void reread_note_file(struct file *file);

bool reread_is_wanted(const struct store *store);
/* Takes the oldest range out of the queue. Returns false if there is none. */
bool reread_take(struct store *store, struct page_range *range);
/* Narrows it to one read that starts at an old page, and queues the rest. False: there is none. */
bool reread_narrow(struct file *file, struct page_range *range);
/* Returns whether the backing has other bytes. `source` is of `generation`. Blocks. */
bool reread_compare(struct file *file, struct descriptor *source, unsigned generation,
                    struct page_range range);

#endif
