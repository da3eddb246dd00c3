/* What --version prints. tools/features.cmake defines the features. */
#ifndef CREMAFS_BASE_VERSION_H
#define CREMAFS_BASE_VERSION_H

#define VERSION_TEXT(program) program " " CREMA_VERSION "\nfeatures: " CREMA_FEATURES "\n"

#endif
