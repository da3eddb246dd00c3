/* Orders our own changes to a file. Both need the file's lock. */
#ifndef CREMAFS_PAGES_CHANGE_H
#define CREMAFS_PAGES_CHANGE_H

#include "pages/file.h"

/* Waits until no other change covers these pages, then overtakes their fills. */
void change_begin(struct file *file, struct change *change, uint64_t first_page, uint64_t end_page);
void change_end(struct file *file, struct change *change);

#endif
