/*
 * A small file costs a round trip however little of it is missing, so it is handled whole: one
 * backing read loads it, and its pages are admitted or rejected together.
 *
 * Loading more than a read asks for is a guess. It is made only while programs have been reading
 * small files to their end, which `head` and `file` do not.
 */
#ifndef CREMAFS_PAGES_SMALL_FILE_H
#define CREMAFS_PAGES_SMALL_FILE_H

#include "pages/state.h"

/* Whether to load the rest of the file along with this read. */
bool read_takes_whole_file(const struct read *read);
/* Drops what eviction has left of such a file, so that it is whole or absent after this read. */
void small_file_drop_remnant(const struct read *read);
/* Learns whether programs read small files to their end. */
void small_file_note_close(const struct reader *reader, struct file *file);

#endif
