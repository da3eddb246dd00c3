#include "open/contents.h"

#include <stdlib.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "kernel/lending.h"
#include "meta/path.h"

#define QUICKLY_DROPPED_BYTES (16 * MIB)

/* Closed files are compacted at once past this many, so that the next tick is not waited for. */
enum {
    RECENT_CONTENTS = 64
};

uint64_t compacted_bytes(void)
{
    return page_set_footprint_bytes + sizeof(void *);
}

uint64_t contents_bytes(void)
{
    return sizeof(struct contents) + file_footprint_bytes + compacted_bytes() +
           ALLOCATION_OVERHEAD_BYTES;
}

/*
 * By path and version, since inode numbers can shift. Files that are written under one temporary
 * name and then renamed must not share a key, so an empty one gets a key of its own.
 */
static uint64_t history_key(const struct tree *tree, const struct node *node)
{
    const struct dentry *name = node_first_name(node);
    const struct narrow_stat *stat = &node->status.stat;
    uint64_t parts[] = {name && stat->st_size ? tree_hash_path(tree, name->parent, name->name)
                                              : node->id,
                        stat->st_size, timespec_to_ns(stat->st_mtim)};
    return XXH3_64bits(parts, sizeof(parts));
}

static struct file *make_file(struct open_files *files, struct node *node)
{
    if (node->is_compacted)
        return file_expand(files->store, node->pages, node->id, &node->status, node->checked_ns,
                           node->changed_ns);
    return file_create(files->store, node->id, history_key(files->tree, node), &node->status,
                       node->checked_ns);
}

struct contents *contents_create(struct open_files *files, struct node *node)
{
    struct tree *tree = files->tree;

    assert_held(&tree->lock);
    struct contents *contents = malloc(sizeof(*contents));
    struct file *file = contents ? make_file(files, node) : NULL;
    if (!file) {
        free(contents);
        return NULL;
    }
    *contents = (struct contents){
        .files = files,
        .node = node,
        .file = file,
        .page_cache = {.kernel = files->kernel,
                       .node = node,
                       .file = file,
                       .has_pages = node->kernel_has_pages,
                       .given_bytes = node->kernel_has_pages ? node->status.stat.st_size : 0},
        .empty_generation = node->is_known_empty ? file_generation(file) : GENERATION_NONE};
    list_init(&contents->handles);
    list_init(&contents->watch.link);
    list_init(&contents->page_cache.writes);
    /* Without pages of our own, nothing vouches for the kernel's: they are from before a crash. */
    if (node->kernel_has_pages && !node->is_compacted)
        page_cache_drop(&contents->page_cache);
    tree->used_bytes += contents_bytes() - (node->is_compacted ? compacted_bytes() : 0);
    node->is_compacted = node->kernel_has_pages = node->is_known_empty = false;
    if (files->contents_count >= RECENT_CONTENTS)
        contents_compact_closed(files, 0, 2);
    lock_take(&files->lock);
    list_append(&files->closed_contents, &contents->link);
    files->contents_count++;
    lock_release(&files->lock);
    return node->contents = contents;
}

static bool is_kernel_at_rest(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    lending_save_metadata(cache);
    bool is_at_rest = !cache->loan && !cache->is_stale && cache->size == SIZE_KNOWN;
    lock_release(&cache->kernel->lock);
    return is_at_rest;
}

static bool compact(struct contents *contents)
{
    struct open_files *files = contents->files;
    struct node *node = contents->node;

    /* Whoever uses the contents without the tree's lock has a reference. */
    if (!is_kernel_at_rest(&contents->page_cache) || node->references > 0 ||
        contents->is_pinned_by_rule || !closer_has_closed(files->closer, contents->closing_ns))
        return false;
    bool is_known_empty = contents->empty_generation == file_generation(contents->file);
    struct page_set *pages =
        file_compact(contents->file, &node->status, contents->page_cache.has_pages);
    if (!pages)
        return false;
    node->contents = NULL;
    node->pages = pages;
    node->is_compacted = true;
    node->kernel_has_pages = contents->page_cache.has_pages;
    node->is_known_empty = is_known_empty;
    files->tree->used_bytes -= contents_bytes() - compacted_bytes();
    files->contents_count--;
    list_remove(&contents->link);
    free(contents);
    return true;
}

void contents_compact_closed(struct open_files *files, uint64_t before_ns, unsigned tries)
{
    struct list *closed = &files->closed_contents;

    assert_held(&files->tree->lock);
    lock_take(&files->lock);
    for (tries = min_u64(tries, files->contents_count); tries > 0 && !list_is_empty(closed);) {
        struct contents *contents = container_of(closed->next, struct contents, link);
        bool is_due = contents->closing_ns < before_ns || files->contents_count >= RECENT_CONTENTS;
        if (!is_due)
            break;
        list_move_to_end(closed, &contents->link);
        tries -= !compact(contents);
    }
    lock_release(&files->lock);
}

static void run_free(struct job *job)
{
    struct contents *contents = container_of(job, struct contents, page_cache.job);
    file_release(contents->file);
    free(contents->page_cache.loan); /* only at the end of the mount, when no FORGET comes */
    free(contents);
}

/* The last reference often goes on a request thread, which a large file would hold up. */
void contents_free(void *files, struct node *node)
{
    struct contents *contents = node->contents;
    if (!contents) {
        page_set_release(((struct open_files *)files)->store, node->pages, node->id);
        return;
    }
    struct pools *pools = contents->files->kernel->pools;
    assert(!contents->page_cache.loan || pools->is_stopping);
    if (file_holdings(contents->file).resident_bytes > QUICKLY_DROPPED_BYTES && !pools->is_stopping)
        workers_submit(pools->jobs, &contents->page_cache.job, run_free);
    else
        run_free(&contents->page_cache.job);
}

void contents_on_forget(struct contents *contents)
{
    contents->page_cache.has_pages = false;
    contents->page_cache.given_bytes = 0;
    lending_end(&contents->page_cache);
}

void contents_on_remove(struct contents *contents)
{
    lock_take(&contents->files->lock);
    list_remove(&contents->link);
    contents->files->contents_count--;
    lock_release(&contents->files->lock);
}

void contents_take_turn(struct contents *contents, enum file_turn turn)
{
    while (contents->is_turn_taken[turn])
        lock_wait(&contents->files->lock, &contents->files->turn_ended);
    contents->is_turn_taken[turn] = true;
}

void contents_end_turn(struct contents *contents, enum file_turn turn)
{
    assert_held(&contents->files->lock);
    contents->is_turn_taken[turn] = false;
    pthread_cond_broadcast(&contents->files->turn_ended);
}

void node_claim_descriptor(const struct node *node, struct descriptor *descriptor)
{
    if (!descriptor || descriptor->node_id)
        return;
    descriptor->node_id = node->id;
    descriptor->path = path_for_quota(node);
}

uint64_t node_resident_bytes(const struct open_files *files, const struct node *node)
{
    assert_held(&files->tree->lock);
    if (node->contents)
        return page_set_bytes(files->store, file_pages(node->contents->file));
    return node->is_compacted ? page_set_bytes(files->store, node->pages) : 0;
}

enum freshness contents_freshness(const struct tree *tree, const struct node *node)
{
    assert_held(&tree->lock);
    return freshness(tree, node,
                     node->contents ? file_checked_ns(node->contents->file) : node->checked_ns);
}

bool contents_may_hide_size(struct contents *contents, const struct traits *traits)
{
    return traits->may_hide_size && contents->empty_generation != file_generation(contents->file) &&
           file_size(contents->file) == 0;
}

void contents_discard(struct contents *contents)
{
    file_discard(contents->file);
    page_cache_drop(&contents->page_cache);
}
