#include "fs/contents.h"

#include <fcntl.h>
#include <stdlib.h>

#include "fs/handle.h"
#include "fs/lending.h"
#include "fs/lower.h"
#include "fs/ruling.h"
#include "fs/shortcut.h"

#define QUICKLY_DROPPED_BYTES (16 * MIB)

uint64_t contents_bytes(void)
{
    return sizeof(struct contents) + file_footprint_bytes + ALLOCATION_OVERHEAD_BYTES;
}

struct contents *contents_of(struct fs *fs, struct node *node)
{
    if (node->contents)
        return node->contents;
    struct contents *contents = calloc(1, sizeof(*contents));
    if (!contents ||
        !(contents->file = file_create(fs->store, node->id, &node->status, node->checked_ns))) {
        free(contents);
        return NULL;
    }
    contents->fs = fs;
    contents->node = node;
    list_init(&contents->handles);
    list_init(&contents->lock_owners);
    list_init(&contents->open_link);
    fs->tree.used_bytes += contents_bytes();
    node->contents = contents;
    ruling_apply(fs, node);
    return contents;
}

static void run_free(struct job *job)
{
    struct contents *contents = container_of(job, struct contents, kernel.job);
    file_release(contents->file);
    free(contents->loan);
    free(contents);
}

/* The last reference often goes on a request thread, which a large file would hold up. */
void contents_free(struct contents *contents)
{
    if (!contents)
        return;
    struct file_holdings held;
    file_get_holdings(contents->file, &held);
    if (held.resident_bytes > QUICKLY_DROPPED_BYTES && !contents->fs->is_stopping)
        workers_submit(contents->fs->chore_workers, &contents->kernel.job, run_free);
    else
        run_free(&contents->kernel.job);
}

void contents_on_forget(struct contents *contents)
{
    contents->kernel.has_pages = false;
    contents->kernel.given_bytes = 0;
    lending_end(contents);
}

bool node_is_open(const struct node *node)
{
    return node->contents && !list_is_empty(&node->contents->handles);
}

enum freshness contents_freshness(const struct fs *fs, const struct node *node)
{
    return freshness(fs, node,
                     node->contents ? file_checked_ns(node->contents->file) : node->checked_ns);
}

/* A descriptor from before the backing was mounted again leads to the old mount. */
static bool is_current(const struct contents *contents, const struct descriptor *descriptor)
{
    return descriptor && descriptor->opened_ns >= contents->fs->backing->found_ns;
}

struct descriptor *contents_reader(struct contents *contents)
{
    return is_current(contents, contents->reader) ? descriptor_get(contents->reader) : NULL;
}

struct descriptor *contents_any_descriptor(struct contents *contents)
{
    if (is_current(contents, contents->reader))
        return descriptor_get(contents->reader);
    list_for_each (link, &contents->handles) {
        struct descriptor *writer = handle_any_writer(container_of(link, struct handle, link));
        if (is_current(contents, writer))
            return descriptor_get(writer);
    }
    return NULL;
}

void contents_close_reader(struct contents *contents)
{
    descriptor_retire(contents->reader);
    contents->reader = NULL;
}

void contents_offer_reader(struct contents *contents, struct descriptor *reader)
{
    if (!node_is_open(contents->node) || is_current(contents, contents->reader))
        return;
    contents_close_reader(contents);
    contents->reader = descriptor_get(reader);
}

void contents_note_pin(struct contents *contents, const struct pin *pin)
{
    if (pin->shared) /* which says nothing of where the file is now */
        return;
    tree_lock(&contents->fs->tree);
    lower_name_file(contents);
    tree_unlock(&contents->fs->tree);
}

int contents_open_reader(struct contents *contents, struct descriptor **reader)
{
    struct fs *fs = contents->fs;

    tree_lock(&fs->tree);
    *reader = contents_reader(contents);
    tree_unlock(&fs->tree);
    if (*reader)
        return 0;
    struct pin pin;
    int error = shortcut_pin_node(fs, contents->node, &pin);
    if (error)
        return error;
    contents_note_pin(contents, &pin);
    error = pin_open(fs, &pin, O_RDONLY, reader);
    if (error)
        return error;
    tree_lock(&fs->tree);
    contents_offer_reader(contents, *reader);
    tree_unlock(&fs->tree);
    return 0;
}

int contents_ensure_reader(struct contents *contents)
{
    struct descriptor *reader;
    int error = contents_open_reader(contents, &reader);
    if (!error)
        descriptor_put(reader);
    return error;
}
