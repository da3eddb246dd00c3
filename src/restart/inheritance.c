#include "restart/inheritance.h"

#include <inttypes.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/log.h"
#include "restart/protocol.h"

enum {
    PAGE_HEAP_BYTES = 160 /* its descriptor, its entry in the cache and its slot in the table */
};

void record_status(struct records *records, unsigned group, struct status *status)
{
    struct narrow_stat *stat = &status->stat;

    record_group(records, group);
    CARRY(records, 1, stat->st_atim.tv_sec);
    CARRY(records, 2, stat->st_atim.tv_nsec);
    CARRY(records, 3, stat->st_mtim.tv_sec);
    CARRY(records, 4, stat->st_mtim.tv_nsec);
    CARRY(records, 5, stat->st_ctim.tv_sec);
    CARRY(records, 6, stat->st_ctim.tv_nsec);
    CARRY(records, 7, stat->st_ino);
    CARRY(records, 8, stat->st_size);
    CARRY(records, 9, stat->st_blocks);
    CARRY(records, 10, stat->st_dev);
    CARRY(records, 11, stat->st_rdev);
    CARRY(records, 12, stat->st_nlink);
    CARRY(records, 13, stat->st_uid);
    CARRY(records, 14, stat->st_gid);
    CARRY(records, 15, stat->st_blksize);
    CARRY(records, 16, stat->st_mode);
    CARRY(records, 17, status->has_lasting_handle);
    CARRY(records, 18, status->is_numbered_by_name);
    CARRY(records, 19, status->handle_hash);
    CARRY(records, 20, status->birth_wall_ns);
    CARRY(records, 21, status->asked_ns);
    if (records->is_untagged) /* where other fields follow */
        return;
    CARRY(records, 22, status->is_numbered_by_client);
    CARRY(records, 23, status->is_automount);
}

static void carry_mount(struct records *records, struct mount_info *mount)
{
    CARRY(records, 1, mount->id);
    CARRY(records, 2, mount->device);
    record_string(records, 3, mount->point, sizeof(mount->point));
    record_string(records, 4, mount->root_name, sizeof(mount->root_name));
    record_string(records, 5, mount->type, sizeof(mount->type));
    CARRY(records, 6, mount->read_only);
    CARRY(records, 7, mount->nosuid);
    CARRY(records, 8, mount->nodev);
    CARRY(records, 9, mount->noexec);
    CARRY(records, 10, mount->nordirplus);
    if (!records->is_untagged)
        CARRY(records, 11, mount->nocto);
}

static void carry_inheritance(struct records *records, struct inheritance *inheritance)
{
    record_group(records, 1);
    record_string(records, 1, inheritance->program, sizeof(inheritance->program));
    record_string(records, 2, inheritance->directory, sizeof(inheritance->directory));
    record_bytes(records, 3, inheritance->init_request, sizeof(inheritance->init_request));
    CARRY(records, 4, inheritance->mount_device);
    CARRY(records, 5, inheritance->backing_device);
    record_group(records, 2);
    carry_mount(records, &inheritance->backing_mount);
    record_group(records, 3);
    record_string(records, 1, inheritance->backing_type.text,
                  sizeof(inheritance->backing_type.text));
    record_status(records, 4, &inheritance->top);
    record_group(records, 5);
    CARRY(records, 1, inheritance->remounted_ns);
    CARRY(records, 2, inheritance->replaced_ns);
    CARRY(records, 3, inheritance->seed);
    CARRY(records, 4, inheritance->size_bytes);
    CARRY(records, 5, inheritance->started_ns);
    CARRY(records, 6, inheritance->restarts);
    CARRY(records, 7, inheritance->heap_bytes);
}

/* It has no tag, so that a daemon of any version finds it. */
static uint64_t carry_version(struct records *records)
{
    records->is_untagged = true;
    uint64_t version = record_word(records, 1, STATE_VERSION);
    records->is_untagged = version == UNTAGGED_STATE_VERSION;
    return version;
}

void inheritance_describe(struct inheritance *inheritance, struct fs *fs)
{
    const struct backing *backing = fs->backing;

    inheritance->mount_device = backing->view_device;
    inheritance->backing_device = backing->device;
    inheritance->backing_mount = backing->mount;
    inheritance->backing_type = traits_type(backing->traits);
    tree_lock(&fs->tree);
    inheritance->top = fs->tree.root->status;
    inheritance->remounted_ns = fs->tree.remounted_ns;
    inheritance->replaced_ns = fs->tree.replaced_ns;
    tree_unlock(&fs->tree);
    inheritance->seed = store_config(fs->store)->seed;
    inheritance->size_bytes = fs->control.size_bytes;
    inheritance->started_ns = fs->control.started_ns;
    inheritance->restarts = fs->control.restarts;
    inheritance->heap_bytes =
        tree_total_bytes(&fs->tree) + store_usage(fs->store).resident_bytes /
                                          store_config(fs->store)->page_bytes * PAGE_HEAP_BYTES;
}

void inheritance_apply(const struct inheritance *inheritance, struct fs *fs)
{
    tree_lock(&fs->tree);
    node_expire(fs->tree.root);
    fs->tree.remounted_ns = inheritance->remounted_ns;
    fs->tree.replaced_ns = inheritance->replaced_ns;
    tree_unlock(&fs->tree);
    fs->control.started_ns = inheritance->started_ns;
    fs->control.restarts = inheritance->restarts + 1;
}

int inheritance_write(struct inheritance *inheritance)
{
    int fd = or_errno(memfd_create("crema-inheritance", MFD_CLOEXEC));
    if (fd < 0)
        return fd;
    struct records records = records_open(fd, false);
    record_begin(&records, RECORD_INHERITANCE);
    carry_version(&records);
    carry_inheritance(&records, inheritance);
    int error = records_flush(&records);
    records_close(&records);
    if (error)
        close(fd);
    return error ? error : fd;
}

bool inheritance_read(struct inheritance *inheritance, int fd)
{
    struct records records = records_open(fd, true);

    lseek(fd, 0, SEEK_SET);
    uint64_t version = record_next(&records) == RECORD_INHERITANCE ? carry_version(&records) : 0;
    inheritance->is_untagged = records.is_untagged;
    if (version <= STATE_VERSION)
        carry_inheritance(&records, inheritance);
    records_close(&records);
    if (version > STATE_VERSION)
        log_error("the mount's state is of version %" PRIu64 ", and cremafs " CREMA_VERSION
                  " knows only up to %d; to go back to it, unmount and mount again",
                  version, STATE_VERSION);
    else if (version == 0 || records.error)
        log_error("cannot read the mount's state");
    inheritance->top.traits = traits_of_mount(&inheritance->backing_mount, -1);
    /* Only a probe tells one unknown FUSE client from another, and a takeover makes no call. */
    if (traits_are_guessed(inheritance->top.traits) && mount_is_fuse(&inheritance->backing_mount))
        inheritance->top.traits = traits_of(inheritance->backing_type.text);
    return version > 0 && version <= STATE_VERSION && !records.error;
}
