/*
 * The disk tier's folder: whether we may use it, its locks and its three files.
 *
 * A daemon locks the folder while it serves, and the label until it exits. So a new daemon is
 * refused while the old one serves, but waits while it only saves its pages.
 */
#ifndef CREMAFS_TIER_DISK_FOLDER_H
#define CREMAFS_TIER_DISK_FOLDER_H

#include "tier/disk/format.h"

enum folder_file {
    FILE_LABEL,
    FILE_INDEX,
    FILE_PAGES,
    FOLDER_FILES
};

struct folder {
    char *path;
    int fd, files[FOLDER_FILES];
    bool is_direct; /* the pages bypass the kernel's cache */
    bool was_damaged;
};

/* Makes the folder if need be. Logs a refusal, which leaves it as it was. */
int folder_open(struct folder *folder, const char *path, const struct label *label);
/* Also after a failed folder_open. */
void folder_close(struct folder *folder);
void folder_announce_stop(const struct folder *folder);
/* Lets another daemon open it, and takes it back. A failure has been logged. */
void folder_unlock(const struct folder *folder);
int folder_lock(const struct folder *folder);
/* Cuts a file that is longer. */
int folder_limit(const struct folder *folder, enum folder_file file, uint64_t bytes);
/* Writes all or fails. */
int folder_write(const struct folder *folder, enum folder_file file, const void *data, size_t bytes,
                 uint64_t offset);
bool folder_is_removed(const struct folder *folder);

#endif
