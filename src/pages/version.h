/* Judges a file's pages by what a stat says, and drops them. */
#ifndef CREMAFS_PAGES_VERSION_H
#define CREMAFS_PAGES_VERSION_H

#include "pages/state.h"

/* Drops the pages of a range, and supersedes its fills. */
void file_drop_range(struct file *file, uint64_t first_page, uint64_t end_page);
/* Drops everything and takes `status` as the version. */
void file_start_over(struct file *file, const struct status *status);
void file_note_failed_change(struct file *file);
/* file_observe's work, for a caller that has the lock. */
bool file_judge(struct file *file, const struct status *status, uint64_t refresh_ns);

#endif
