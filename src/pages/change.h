/* Orders our own changes to a file. */
#ifndef CREMAFS_PAGES_CHANGE_H
#define CREMAFS_PAGES_CHANGE_H

#include "pages/state.h"

/* Waits until no other change covers these pages, then supersedes their fills. */
void change_take_pages(struct file *file, struct file_change *change, uint64_t first_page,
                       uint64_t end_page);
void change_release_pages(struct file *file, struct file_change *change);

#endif
