/* The command line and the mount options. */
#ifndef CREMAFS_DAEMON_OPTIONS_H
#define CREMAFS_DAEMON_OPTIONS_H

#include "fs/fs.h"

enum {
    OPTIONS_ERROR_BYTES = 512
};

enum action {
    ACTION_MOUNT,
    ACTION_CHECK_RULES,
    ACTION_HELP,
    ACTION_VERSION
};

struct options {
    enum action action;
    const char *backing, *mount_point;
    bool foreground, debug, allow_other, local_permissions, require_mount, replace_dead;
    bool auto_shrink, auto_unmount, respawn;
    uint64_t min_size_bytes, disk_save_ns;
    char *disk_path, *shared_servers, *shared_key_path, *shared_name;
    char *writer_argument;
    char *trace_path, *rules_path, *writer_path, *pressure_cgroup; /* absolute */
    char *const *check_arguments; /* of --check-rules: the file, then paths, then NULL */
    char *fuse_options;           /* for libfuse, joined by commas; or NULL */
    struct fs_config fs;

    /* For a restart. */
    char *given; /* an argz of the options in force, with absolute paths */
    size_t given_bytes;
    const char *changes;   /* of --take-over; NULL for a new mount */
    const char *directory; /* of relative paths; NULL for the working directory */
    bool changes_size, changes_trace;

    uint64_t memory_bytes;           /* what a percentage is a share of */
    char error[OPTIONS_ERROR_BYTES]; /* why parsing failed: the cause, then the remedy */
};

/* Call options_free afterwards, whatever this returns. */
int options_parse(struct options *options, int argc, char *const argv[], uint64_t memory_bytes);
/* Applies a list in which noNAME removes an option. Refuses those that a live mount must keep. */
int options_change(struct options *options, const char *changes, const char *directory);
/* Makes an argz of the command line for a daemon that takes over. It is the caller's to free. */
int options_for_takeover(const struct options *options, const char *backing,
                         const char *mount_point, const char *changes, char **words,
                         size_t *word_bytes);
void options_free(struct options *options);
void options_print_help(FILE *stream);

#endif
