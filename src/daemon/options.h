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
    bool foreground, allow_other, local_permissions, require_mount, replace_dead;
    bool auto_shrink;
    uint64_t min_size_bytes, disk_save_ns;
    char *disk_path, *shared_servers, *shared_key_path, *shared_name;
    char *trace_path, *writer_argument;
    char *rules_path, *writer_path, *pressure_cgroup; /* absolute */
    char *const *check_arguments; /* of --check-rules: the file, then paths, then NULL */
    char *fuse_options;           /* for libfuse, joined by commas; or NULL */
    struct fs_config fs;

    uint64_t memory_bytes;           /* what a percentage is a share of */
    char error[OPTIONS_ERROR_BYTES]; /* why parsing failed: the cause, then the remedy */
};

/* Call options_free afterwards, whatever this returns. */
int options_parse(struct options *options, int argc, char *const argv[], uint64_t memory_bytes);
void options_free(struct options *options);
void options_print_help(FILE *stream);

#endif
