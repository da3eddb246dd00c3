#include "restart/journal.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/log.h"
#include "base/message.h"
#include "base/slots.h"
#include "meta/listing.h"

#define GROWTH_BYTES (256 * KIB)

/* Nothing but a signal can come between our stores, so only the compiler must keep their order. */
static void order_stores(void)
{
    atomic_signal_fence(memory_order_seq_cst);
}

/* Allocates at once, since a page that could not be had later would be a SIGBUS. */
static int map_table(struct journal_table *table, size_t size)
{
    if (fallocate(table->fd, 0, (off_t)table->size, (off_t)(size - table->size)) < 0)
        return -errno;
    void *memory = table->header
                       ? mremap(table->header, table->size, size, MREMAP_MAYMOVE)
                       : mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, table->fd, 0);
    if (memory == MAP_FAILED)
        return -errno;
    table->header = memory;
    table->size = size;
    return 0;
}

static int open_table(struct journal_table *table)
{
    off_t size = lseek(table->fd, 0, SEEK_END);
    int error = size < 0 ? -errno : map_table(table, max_u64(size, GROWTH_BYTES));
    return table->header && table->header->is_incomplete ? -ENOSPC : error;
}

void *journal_entry(const struct journal_table *table, uint32_t index)
{
    size_t offset = ((size_t)index + 1) * table->entry_bytes;
    return offset + table->entry_bytes <= table->size ? (char *)table->header + offset : NULL;
}

static void *make_entry(struct journal_table *table, uint64_t id)
{
    while (!table->header->is_incomplete && !journal_entry(table, (uint32_t)id)) {
        int error = map_table(table, table->size + GROWTH_BYTES);
        if (error)
            log_line("cannot record more files for respawn: %s; a crash will end the mount",
                     strerror(-error));
        table->header->is_incomplete = error;
    }
    return journal_entry(table, (uint32_t)id);
}

/* A new entry counts only once it is whole. */
static void store(void *entry, void *wanted, size_t size)
{
    struct journal_head *head = entry;

    ((struct journal_head *)wanted)->is_used = head->is_used;
    memcpy(entry, wanted, size);
    order_stores();
    head->is_used = true;
}

static off_t long_name_offset(uint64_t id)
{
    return (off_t)(uint32_t)id * LONG_NAME_BYTES;
}

static void store_name(struct journal *journal, struct journal_node *entry,
                       const struct dentry *name)
{
    size_t size = name ? strlen(name->name) + 1 : 0;
    uint64_t parent_id = name && size <= LONG_NAME_BYTES ? name->parent->id : 0;
    bool is_long = size > SHORT_NAME_BYTES;
    uint64_t marker[] = {0, is_long ? XXH3_64bits(name->name, size) : 0};
    const void *text = is_long || !name ? (const void *)marker : name->name;
    size_t text_size = text == marker ? sizeof(marker) : size;

    if (entry->parent_id == parent_id && memcmp(entry->name, text, text_size) == 0)
        return;
    entry->parent_id = 0;
    order_stores();
    memcpy(entry->name, text, text_size);
    if (parent_id && is_long &&
        pwrite(journal->long_names_fd, name->name, size, long_name_offset(entry->id)) !=
            (ssize_t)size)
        return;
    order_stores();
    entry->parent_id = parent_id;
}

void journal_name(const struct journal *journal, const struct journal_node *entry,
                  char name[LONG_NAME_BYTES])
{
    memset(name, 0, LONG_NAME_BYTES);
    if (entry->name[0])
        memcpy(name, entry->name, SHORT_NAME_BYTES);
    else if (pread(journal->long_names_fd, name, LONG_NAME_BYTES - 1, long_name_offset(entry->id)) <
             0)
        name[0] = '\0';
}

static enum recovery_check recovery_check_for(const struct node *node)
{
    if (node->recovery_check)
        return node->recovery_check;
    if (node->changes)
        return CHECK_LEAST_SIZE;
    return node->changed_ns >= node->status.asked_ns ? CHECK_SIZE : CHECK_VERSION;
}

static struct journal_node describe_node(const struct node *node)
{
    const struct status *status = &node->status;
    const struct narrow_stat *stat = &status->stat;
    struct contents *contents = node->contents;
    enum recovery_check check = recovery_check_for(node);
    uint64_t moved_ns = node->moves ? clock_now_ns() : node->moved_ns;

    return (struct journal_node){
        .id = node->id,
        .recovery_check = check,
        .is_changing = node->changes > 0,
        .is_indexed = node->is_indexed,
        .has_lost_number = node->has_lost_number,
        .has_kernel_pages = node->kernel_has_pages ||
                            (contents && (node->open_count || contents->page_cache.has_pages)),
        .has_lasting_handle = status->has_lasting_handle,
        .is_numbered_by_name = status->is_numbered_by_name,
        .mode = stat->st_mode,
        .lookups = node->lookups,
        .generation = contents ? file_generation(contents->file) : GENERATION_NONE,
        .device = stat->st_dev,
        .handle_hash = status->handle_hash,
        .uid = stat->st_uid,
        .gid = stat->st_gid,
        .link_count = stat->st_nlink,
        .own_number = node->own_number,
        .inode = stat->st_ino,
        .size = contents && check != CHECK_VERSION ? file_size(contents->file)
                                                   : (uint64_t)stat->st_size,
        .birth_wall_ns = status->birth_wall_ns,
        .asked_ns = status->asked_ns,
        .modified_s = stat->st_mtim.tv_sec,
        .changed_s = stat->st_ctim.tv_sec,
        .modified_ns = stat->st_mtim.tv_nsec,
        .changed_ns = stat->st_ctim.tv_nsec,
        .moved_s = node->may_have_stale_name ? UINT32_MAX : moved_ns / SECOND_NS,
    };
}

static void on_node_change(struct node_observer *observer, const struct node *node, bool is_gone)
{
    struct journal *journal = container_of(observer, struct journal, node_observer);
    struct journal_node *entry = node->id == ROOT_ID ? NULL : make_entry(&journal->nodes, node->id);

    if (node->id == ROOT_ID) {
        journal->nodes.header->is_top_changing = node->changes > 0;
    } else if (entry && is_gone) {
        entry->is_used = false;
        entry->parent_id = 0;
    } else if (entry) {
        struct journal_node wanted = describe_node(node);
        store(entry, &wanted, offsetof(struct journal_node, parent_id));
        store_name(journal, entry, node_first_name(node));
    }
}

static void on_handle_change(struct handle_observer *observer, const struct handle *handle,
                             bool is_gone)
{
    struct journal *journal = container_of(observer, struct journal, handle_observer);
    struct journal_handle *entry = make_entry(&journal->handles, handle->id);
    const struct attribute *listing = handle->node ? handle->text : NULL;

    if (entry && is_gone) {
        entry->is_used = false;
    } else if (entry) {
        struct journal_handle wanted = {
            .id = handle->id,
            .is_cached = handle->is_cached,
            .has_lock = handle->contents && handle_relies_on_lock(handle),
            .is_lost = handle->recovery == RECOVERY_LOST,
            .flags = handle->flags,
            .node_id = handle->node ? handle->node->id : 0,
            .listing_digest = listing ? listing_digest(listing) : handle->lost_listing,
            .opener = handle->opener,
            .generation = handle->opened.generation,
        };
        store(entry, &wanted, sizeof(wanted));
    }
}

int journal_reopen(const int fds[JOURNAL_FDS], struct journal **journal)
{
    struct journal *opened = malloc(sizeof(*opened));
    if (!opened)
        return -ENOMEM;
    *opened = (struct journal){{fds[0], .entry_bytes = sizeof(struct journal_node)},
                               {fds[2], .entry_bytes = sizeof(struct journal_handle)},
                               fds[1],
                               {on_node_change},
                               {on_handle_change}};
    int error = fds[1] < 0 ? -EMFILE : open_table(&opened->nodes);
    if (!error)
        error = open_table(&opened->handles);
    if (error)
        journal_destroy(opened);
    else
        *journal = opened;
    return error;
}

int journal_create(struct journal **journal)
{
    int fds[JOURNAL_FDS];
    for (size_t i = 0; i < JOURNAL_FDS; i++)
        fds[i] = memfd_create("crema-journal", MFD_CLOEXEC);
    return journal_reopen(fds, journal);
}

void journal_fds(const struct journal *journal, int fds[JOURNAL_FDS])
{
    fds[0] = journal->nodes.fd;
    fds[1] = journal->long_names_fd;
    fds[2] = journal->handles.fd;
}

void journal_follow(struct journal *journal, struct fs *fs)
{
    uint32_t index = 0;

    tree_lock(&fs->tree);
    lock_take(&fs->files.lock);
    fs->tree.observer = &journal->node_observer;
    fs->files.observer = &journal->handle_observer;
    for (const struct node *node; (node = slots_next(fs->tree.ids, &index));)
        tree_note_change(&fs->tree, node);
    index = 0;
    for (const struct handle *handle; (handle = slots_next(fs->files.handles, &index));)
        handle_note_change(handle);
    lock_release(&fs->files.lock);
    tree_unlock(&fs->tree);
}

void journal_destroy(struct journal *journal)
{
    int fds[JOURNAL_FDS];
    if (!journal)
        return;
    journal_fds(journal, fds);
    close_fds(fds, JOURNAL_FDS);
    if (journal->nodes.header)
        munmap(journal->nodes.header, journal->nodes.size);
    if (journal->handles.header)
        munmap(journal->handles.header, journal->handles.size);
    free(journal);
}
