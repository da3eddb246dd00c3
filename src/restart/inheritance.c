#include "restart/inheritance.h"

#include <inttypes.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/log.h"
#include "restart/protocol.h"

#define CARRY_TIME(records, time) (CARRY(records, (time).tv_sec), CARRY(records, (time).tv_nsec))

enum {
    PAGE_HEAP_BYTES = 160 /* its descriptor, its entry in the cache and its slot in the table */
};

void record_status(struct records *records, struct status *status)
{
    struct narrow_stat *stat = &status->stat;

    CARRY_TIME(records, stat->st_atim);
    CARRY_TIME(records, stat->st_mtim);
    CARRY_TIME(records, stat->st_ctim);
    CARRY(records, stat->st_ino);
    CARRY(records, stat->st_size);
    CARRY(records, stat->st_blocks);
    CARRY(records, stat->st_dev);
    CARRY(records, stat->st_rdev);
    CARRY(records, stat->st_nlink);
    CARRY(records, stat->st_uid);
    CARRY(records, stat->st_gid);
    CARRY(records, stat->st_blksize);
    CARRY(records, stat->st_mode);
    CARRY(records, status->has_lasting_handle);
    CARRY(records, status->is_numbered_by_name);
    CARRY(records, status->handle_hash);
    CARRY(records, status->birth_wall_ns);
    CARRY(records, status->asked_ns);
}

static void carry_mount(struct records *records, struct mount_info *mount)
{
    CARRY(records, mount->id);
    CARRY(records, mount->device);
    record_string(records, mount->point, sizeof(mount->point));
    record_string(records, mount->root_name, sizeof(mount->root_name));
    record_string(records, mount->type, sizeof(mount->type));
    CARRY(records, mount->read_only);
    CARRY(records, mount->nosuid);
    CARRY(records, mount->nodev);
    CARRY(records, mount->noexec);
    CARRY(records, mount->nordirplus);
}

static void carry_inheritance(struct records *records, struct inheritance *inheritance)
{
    record_string(records, inheritance->program, sizeof(inheritance->program));
    record_string(records, inheritance->directory, sizeof(inheritance->directory));
    record_bytes(records, inheritance->init_request, sizeof(inheritance->init_request));
    CARRY(records, inheritance->mount_device);
    CARRY(records, inheritance->backing_device);
    carry_mount(records, &inheritance->backing_mount);
    record_string(records, inheritance->backing_type.text, sizeof(inheritance->backing_type.text));
    record_status(records, &inheritance->top);
    CARRY(records, inheritance->remounted_ns);
    CARRY(records, inheritance->replaced_ns);
    CARRY(records, inheritance->seed);
    CARRY(records, inheritance->size_bytes);
    CARRY(records, inheritance->started_ns);
    CARRY(records, inheritance->restarts);
    CARRY(records, inheritance->heap_bytes);
}

void inheritance_describe(struct inheritance *inheritance, struct fs *fs)
{
    const struct backing *backing = fs->checker.backing;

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
        tree_total_bytes(&fs->tree) +
        store_used_bytes(fs->store) / store_config(fs->store)->page_bytes * PAGE_HEAP_BYTES;
}

void inheritance_apply(const struct inheritance *inheritance, struct fs *fs)
{
    tree_lock(&fs->tree);
    fs->tree.root->checked_ns = 0;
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
    record_word(&records, STATE_VERSION);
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
    uint64_t version = record_next(&records) == RECORD_INHERITANCE ? record_word(&records, 0) : 0;
    if (version <= STATE_VERSION)
        carry_inheritance(&records, inheritance);
    records_close(&records);
    if (version > STATE_VERSION)
        log_error("the mount's state is of version %" PRIu64 ", and cremafs " CREMA_VERSION
                  " knows only up to %d; to go back to it, unmount and mount again",
                  version, STATE_VERSION);
    else if (version == 0 || records.error)
        log_error("cannot read the mount's state");
    inheritance->top.traits = traits_of(inheritance->backing_type.text, -1);
    return version > 0 && version <= STATE_VERSION && !records.error;
}
