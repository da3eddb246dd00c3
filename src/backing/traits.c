#include "backing/traits.h"

#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/statvfs.h>

#include "base/units.h"

#define FUSE_BY_NAME .identity = IDENTITY_BY_NAME, .is_remote = true, .may_hide_size = true
#define OBJECT_STORE .readers_keep_version = true, .flush_uploads = true
#define OTHER_OBJECT_STORE "fuse,object-store"
#define NETWORK .is_remote = true, .stamps_late = true

/* The tiers' stored names depend on `numbering`, so changing it for a type empties them. */
static const struct traits table[] = {
    /* READDIRPLUS is optional in version 3, and so are the attributes in its reply. */
    {" nfs " NFS_WITHOUT_READDIRPLUS " ", NETWORK, .caches_names = true},
    {" nfs4 ", NETWORK, .caches_names = true, .listing = LISTING_RENEWS},
    {" cifs smb3 ", NETWORK, .may_fold_case = true},
    {" ceph 9p afs lustre gpfs beegfs virtiofs ", NETWORK},
    {" fuse.sshfs ", FUSE_BY_NAME, .numbering = NUMBERS_SHIFT, .listing = LISTING_FILLS_CACHE},
    {" fuse.s3fs ", FUSE_BY_NAME, .numbering = NUMBERS_SHIFT, .check_must_open = true,
     .flush_uploads = true, .listing = LISTING_IS_COSTLY},
    {" fuse.rclone ", FUSE_BY_NAME, .numbering = NUMBERS_PER_MOUNT, .reads_in_order = true,
     OBJECT_STORE, .renumbers_late = true, .may_fold_case = true, .listing = LISTING_FILLS_CACHE},
    {" fuse.gcsfuse ", FUSE_BY_NAME, OBJECT_STORE, .numbering = NUMBERS_PER_MOUNT,
     .reads_in_order = true},
    {" " OTHER_OBJECT_STORE " ", FUSE_BY_NAME, OBJECT_STORE, .renumbers_late = true,
     .reads_in_order = true, .listing = LISTING_IS_COSTLY},
    {" fuse.mergerfs ", FUSE_BY_NAME},
    {" overlay ", .copies_up = true},
    {" vfat msdos exfat ", .numbering = NUMBERS_PER_MOUNT, .may_fold_case = true},
    {" proc ", .may_hide_size = true},
};

static const struct traits other_fuse = {" fuse ", .identity = IDENTITY_BY_NUMBER,
                                         .is_remote = true, .may_hide_size = true};
static const struct traits local_disk = {.types = " local "};

/* A client of an object store has no inodes to count: it reports a billion, or all free. */
static bool is_object_store(int fd)
{
    struct statvfs space;
    return fd >= 0 && fstatvfs(fd, &space) == 0 && space.f_files > 0 &&
           (space.f_ffree == space.f_files || space.f_files == 1000000000);
}

static const struct traits *find_row(const char *type)
{
    char word[80];
    snprintf(word, sizeof(word), " %s ", type);
    for (size_t i = 0; i < COUNT_OF(table); i++)
        if (strstr(table[i].types, word))
            return &table[i];
    return NULL;
}

const struct traits *traits_of(const char *type, int fd)
{
    if (find_row(type))
        return find_row(type);
    if (strncmp(type, "fuse", strlen("fuse")) != 0)
        return &local_disk;
    return is_object_store(fd) ? find_row(OTHER_OBJECT_STORE) : &other_fuse;
}

struct traits_type traits_type(const struct traits *traits)
{
    struct traits_type type = {""};
    sscanf(traits->types, " %63s", type.text);
    return type;
}

bool listing_rules_out(const struct traits *traits, const char *name)
{
    /* Servers keep their snapshots under names that they do not list. */
    static const char *const unlisted[] = {".snap", ".zfs", ".ckpt", "@GMT-"};
    for (size_t i = 0; i < COUNT_OF(unlisted); i++)
        if (strncmp(name, unlisted[i], strlen(unlisted[i])) == 0)
            return false;
    /* A server may also know a name in another Unicode form, or by a short name with a tilde. */
    for (const char *at = name; *at; at++)
        if (*at & 0x80 || *at == '~' || at - name >= NAME_MAX)
            return false;
    return traits->is_remote && !traits->may_fold_case && traits->listing != LISTING_IS_COSTLY;
}
