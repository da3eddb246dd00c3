#include "backing/traits.h"

#include <dirent.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/statvfs.h>

#include "backing/descriptor.h"
#include "base/units.h"

#define NFS_WITHOUT_READDIRPLUS "nfs,nordirplus"
#define NFS_WITHOUT_CTO "nfs,nocto"
#define CAREFUL .identity = IDENTITY_BY_NUMBER, .is_remote = true, .may_hide_size = true
#define FUSE_BY_NAME .identity = IDENTITY_BY_NAME, .is_remote = true, .may_hide_size = true
#define OBJECT_STORE .readers_keep_version = true, .flush_uploads = true
#define OTHER_OBJECT_STORE "fuse,object-store"
#define NETWORK .is_remote = true, .stamps_late = true

static const struct traits table[] = {
    /* READDIRPLUS is optional in version 3, and so are the attributes in its reply. */
    {" nfs " NFS_WITHOUT_READDIRPLUS " ", NETWORK, .caches_names = true, .lists_afresh = true},
    {" nfs4 ", NETWORK, .caches_names = true, .lists_afresh = true, .listing = LISTING_RENEWS},
    {" " NFS_WITHOUT_CTO " ", NETWORK, .caches_names = true},
    {" cifs smb3 ", NETWORK, .may_fold_case = true},
    {" ceph 9p afs lustre gpfs beegfs virtiofs ", NETWORK},
    {" fuse.sshfs ", FUSE_BY_NAME, .numbering = NUMBERS_SHIFT, .listing = LISTING_FILLS_CACHE},
    {" fuse.s3fs ", FUSE_BY_NAME, .numbering = NUMBERS_SHIFT, .check_must_open = true,
     .flush_uploads = true, .listing = LISTING_IS_COSTLY},
    {" fuse.rclone ", FUSE_BY_NAME, .numbering = NUMBERS_PER_MOUNT, .reads_in_order = true,
     OBJECT_STORE, .renumbers_late = true, .may_fold_case = true, .listing = LISTING_FILLS_CACHE},
    {" fuse.gcsfuse ", FUSE_BY_NAME, OBJECT_STORE, .numbering = NUMBERS_PER_MOUNT,
     .reads_in_order = true},
    {" " OTHER_OBJECT_STORE " fuse.mountpoint-s3 fuse.geesefs fuse.goofys fuse.blobfuse2 ",
     FUSE_BY_NAME, OBJECT_STORE, .numbering = NUMBERS_PER_MOUNT, .renumbers_late = true,
     .reads_in_order = true, .listing = LISTING_IS_COSTLY},
    {" fuse.mergerfs ", FUSE_BY_NAME, .has_ctime = true},
    {" fuse.juicefs ", CAREFUL, .has_ctime = true},
    {" vboxsf ", FUSE_BY_NAME, .numbering = NUMBERS_SHIFT, .may_fold_case = true},
    {" overlay ", .copies_up = true},
    {" vfat msdos exfat ", .numbering = NUMBERS_SHIFT, .may_fold_case = true},
    {" proc sysfs cgroup cgroup2 debugfs tracefs ", .may_hide_size = true},
    {" autofs ", .is_automounter = true},
    {.types = " local ext2 ext3 ext4 xfs btrfs zfs f2fs bcachefs jfs reiserfs nilfs2 ntfs3 hfsplus"
              " ubifs udf iso9660 squashfs erofs tmpfs ramfs rootfs devtmpfs devpts "},
};

static const struct traits unknown = {" fuse ", CAREFUL};

static bool holds_anything(int fd)
{
    DIR *folder = opendir(fd_path(fd).text);
    bool holds = false;
    for (const struct dirent *entry; folder && !holds && (entry = readdir(folder));)
        holds = strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0;
    if (folder)
        closedir(folder);
    return holds;
}

/* Its client has no inodes to count: it reports a billion, or all free although it has files. */
static bool is_object_store(int fd)
{
    struct statvfs space;
    return fstatvfs(fd, &space) == 0 && space.f_files > 0 &&
           (space.f_files == 1000000000 || (space.f_ffree == space.f_files && holds_anything(fd)));
}

const struct traits *traits_of(const char *type)
{
    char word[128];
    snprintf(word, sizeof(word), " %s ", type);
    for (size_t i = 0; i < COUNT_OF(table); i++)
        if (strstr(table[i].types, word))
            return &table[i];
    return &unknown;
}

static const struct traits *traits_by_mount_table(const struct mount_info *mount)
{
    char subtype[sizeof("fuse.") + sizeof(mount->source)];

    if (mount->nocto || mount->nordirplus)
        return traits_of(mount->nocto ? NFS_WITHOUT_CTO : NFS_WITHOUT_READDIRPLUS);
    /* A client without a subtype often gives its name as the source. */
    snprintf(subtype, sizeof(subtype), "fuse.%s", mount->source);
    return traits_of(strcmp(mount->type, "fuse") == 0 ? subtype : mount->type);
}

const struct traits *traits_of_mount(const struct mount_info *mount, int fd)
{
    const struct traits *traits = traits_by_mount_table(mount);
    return traits == &unknown && fd >= 0 && mount_is_fuse(mount) && is_object_store(fd)
               ? traits_of(OTHER_OBJECT_STORE)
               : traits;
}

bool traits_are_guessed(const struct traits *traits)
{
    return traits == &unknown;
}

struct traits_type traits_type(const struct traits *traits)
{
    struct traits_type type = {""};
    sscanf(traits->types, " %63s", type.text);
    return type;
}

bool listing_rules_out(const struct traits *traits, const char *name)
{
    /* Servers keep snapshots and controls under names that they do not list. */
    if (name[0] == '.' || name[0] == '@')
        return false;
    /* A server may also know a name in another Unicode form, or by a short name with a tilde. */
    for (const char *at = name; *at; at++)
        if (*at & 0x80 || *at == '~' || at - name >= NAME_MAX)
            return false;
    return traits->lists_afresh;
}
