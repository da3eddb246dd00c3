/*
 * A release reaches us after the program's close() has returned, and our own close follows later
 * still. Until then NFS and sshfs would hide the file rather than remove it, and its locks hold.
 */
#ifndef CREMAFS_OPEN_CLOSING_H
#define CREMAFS_OPEN_CLOSING_H

#include "open/handle.h"

/* Waits for both if the file may just have been closed, and returns whether it did. */
bool contents_await_close(struct contents *contents);

#endif
