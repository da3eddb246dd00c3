/* A file's life, and what can be asked of it without touching its pages. */
#ifndef CREMAFS_PAGES_FILE_H
#define CREMAFS_PAGES_FILE_H

#include "pages/state.h"

/* As file_create, for pages that exist. */
struct file *file_create_on(struct store *store, struct page_set *set, uint64_t id,
                            const struct status *status, uint64_t checked_ns);
void file_get(struct file *file);
void file_put(struct file *file);
/* See small_file.h. */
bool file_is_small(const struct file *file);
struct pacer *file_pacer(const struct file *file);
void file_take_version(struct file *file, const struct status *status);
/* Notes that data is about to be loaded or written. Returns whether it is racy. */
bool file_note_load(struct file *file, uint64_t now_ns);
/* Makes the writes in progress drop their pages as they end. */
void file_supersede_changes(struct file *file);

#endif
