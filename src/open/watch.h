/*
 * An open file is "watched", and reviewed at each tick, or else "idle", and reviewed now and then.
 * The kernel has no pages of an idle file, so a read of it comes to us, and checks it.
 */
#ifndef CREMAFS_OPEN_WATCH_H
#define CREMAFS_OPEN_WATCH_H

#include "open/contents.h"

/* These need the lock of open files. The first is for a file that has a handle. */
void watch_begin(struct contents *contents);
void watch_end(struct contents *contents);
/* Once a tick. Drops the kernel's copy of a file that seems unused, and then makes it idle. */
void watch_review(struct contents *contents);

/* Before the kernel gets pages of an open file. */
void watch_note_given(struct contents *contents, uint64_t bytes);
/* For a file that has changed outside, or may have. It stays watched for a minute. */
void watch_note_change(struct contents *contents);

#endif
