/* A temporary folder that becomes the working directory. The fuzz targets use it too. */
#ifndef CREMAFS_TESTS_DAEMON_SCRATCH_H
#define CREMAFS_TESTS_DAEMON_SCRATCH_H

/* All three abort if they fail. */
void scratch_enter(void);
void scratch_remove(void);
/* Makes the folders on the way too. */
void scratch_write(const char *path, const char *text);

#endif
