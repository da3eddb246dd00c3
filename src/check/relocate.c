#include "check/relocate.h"

#include <errno.h>
#include <stdlib.h>

#include "backing/calls.h"
#include "check/load.h"
#include "check/lookup.h"
#include "meta/identity.h"
#include "meta/listing.h"

#define LONGEST_SEARCH_NS (2 * SECOND_NS)

enum {
    MAX_FOLDERS = 4096,
    MAX_DEPTH = 256
};

struct relocation {
    struct checker *checker;
    struct node *lost; /* the highest directory on the way that is not where it was */
    uint64_t inode, deadline_ns;
    dev_t device; /* which no move changes */
    bool is_found;
    unsigned count, next;
    struct node *queue[MAX_FOLDERS]; /* each with a reference */
};

static bool is_reachable(struct checker *checker, struct node *node)
{
    struct resolved resolved;
    int error = resolve(checker->resolver, node, 0, &resolved, NULL);
    if (!error)
        resolved_release(&resolved);
    return error != -ESTALE && error != -ENOENT;
}

/* Returns a reference, or NULL. */
static struct node *last_known_parent(struct tree *tree, const struct node *node)
{
    tree_lock(tree);
    const struct dentry *entry = node_first_name(node);
    struct node *parent = entry ? entry->parent : tree_node(tree, node->former_parent_id);
    parent = node_get(parent || node == tree->root ? parent : tree->root);
    tree_unlock(tree);
    return parent;
}

/* Takes over the reference. */
static void enqueue(struct relocation *search, struct node *folder)
{
    bool is_new = search->count < MAX_FOLDERS;
    for (unsigned i = 0; is_new && i < search->count; i++)
        is_new = search->queue[i] != folder;
    if (is_new)
        search->queue[search->count++] = folder;
    else
        node_put(search->checker->tree, folder);
}

static bool goes_on(const struct relocation *search)
{
    return !search->is_found && clock_now_ns() < search->deadline_ns &&
           !search->checker->kernel->pools->is_stopping;
}

/* The look-up itself recognises the directory, and gives it its new name. */
static void search_folder(struct relocation *search, struct node *folder)
{
    struct attribute *listing;
    struct listed listed;
    struct found found;

    if (attribute_load(search->checker, folder, ATTRIBUTE_LISTING, "", &listing) < 0)
        return;
    for (int pass = 0; pass < 2; pass++) { /* first by number, which usually ends it */
        for (uint64_t i = 0; goes_on(search) && listing_get(listing, i, &listed); i++) {
            if ((listed.type && !S_ISDIR(listed.type)) || listed_is_dot(&listed) ||
                (listed.inode == search->inode) != (pass == 0) ||
                name_find(search->checker, folder, listed.name, &found, NULL) < 0)
                continue;
            search->is_found = found.node == search->lost;
            if (S_ISDIR(found.status.stat.st_mode) && found.status.stat.st_dev == search->device &&
                !found.status.is_automount)
                enqueue(search, found.node);
            else
                node_put(search->checker->tree, found.node);
        }
    }
    attribute_put(listing);
}

/* Takes over the reference to `around`. */
static bool search_outwards(struct relocation *search, struct node *around)
{
    struct tree *tree = search->checker->tree;
    for (unsigned depth = 0; around && depth < MAX_DEPTH; depth++) {
        struct node *above = last_known_parent(tree, around);
        enqueue(search, around);
        while (goes_on(search) && search->next < search->count)
            search_folder(search, search->queue[search->next++]);
        around = above;
    }
    node_put(tree, around);
    while (search->count > 0)
        node_put(tree, search->queue[--search->count]);
    return search->is_found;
}

static bool find_highest_lost(struct checker *checker, struct node *node, uint64_t deadline_ns)
{
    struct tree *tree = checker->tree;
    struct node *lost = node_get(node), *parent = last_known_parent(tree, lost);
    for (unsigned depth = 0; parent && depth < MAX_DEPTH && !is_reachable(checker, parent);
         depth++) {
        node_put(tree, lost);
        lost = parent;
        parent = last_known_parent(tree, lost);
    }
    struct relocation *search = malloc(sizeof(*search));
    bool is_found = false;
    if (search) {
        tree_lock(tree);
        *search =
            (struct relocation){checker, lost, node_shown_inode(lost), .deadline_ns = deadline_ns,
                                .device = lost->status.stat.st_dev};
        tree_unlock(tree);
        is_found = search_outwards(search, node_get(parent));
    }
    free(search);
    node_put(tree, parent);
    node_put(tree, lost);
    return is_found;
}

bool relocate(struct checker *checker, struct node *node)
{
    const struct credentials *caller = credentials_in_use();
    uint64_t now_ns = clock_now_ns();
    bool is_found = false;

    tree_lock(checker->tree);
    bool is_due = node && S_ISDIR(node->status.stat.st_mode) && !node->was_removed &&
                  node->status.traits->identity != IDENTITY_BY_NAME &&
                  node->status.asked_ns >= checker->tree->replaced_ns;
    tree_unlock(checker->tree);
    credentials_use(NULL);
    while (is_due && !(is_found = is_reachable(checker, node)))
        is_due = find_highest_lost(checker, node, now_ns + LONGEST_SEARCH_NS);
    credentials_use(caller);
    return is_found;
}

static int open_by_number(struct checker *checker, struct node *folder,
                          const struct attribute *listing, const struct status *known)
{
    uint64_t inode = shown_inode(known->stat.st_dev, known->stat.st_ino);
    struct resolved directory;
    struct listed listed = {0};
    struct status found;

    for (uint64_t i = 0; listed.inode != inode; i++)
        if (!listing_get(listing, i, &listed))
            return -ESTALE;
    if (resolve(checker->resolver, folder, 0, &directory, NULL) < 0)
        return -ESTALE;
    int fd = backing_step(directory.fd, listed.name);
    resolved_release(&directory);
    if (fd >= 0 && backing_stat(checker->backing, fd, &found) == 0 &&
        status_same_inode(known, &found))
        return fd;
    backing_release(fd);
    return -ESTALE;
}

int find_renamed_file(struct checker *checker, struct node *node, uint64_t folder_id)
{
    struct attribute *listing = NULL;
    int fd = -ESTALE;

    tree_lock(checker->tree);
    struct status known = node->status;
    if (!known.has_lasting_handle) /* the failed look-up has made a FUSE client forget the file */
        known.handle_hash = 0;
    struct node *folder = known.stat.st_ino && known.traits->numbering != NUMBERS_SHIFT &&
                                  known.asked_ns >= checker->tree->replaced_ns
                              ? node_get(tree_node(checker->tree, folder_id))
                              : NULL;
    tree_unlock(checker->tree);
    if (folder && attribute_load(checker, folder, ATTRIBUTE_LISTING, "", &listing) == 0) {
        fd = open_by_number(checker, folder, listing, &known);
        attribute_put(listing);
    }
    node_put(checker->tree, folder);
    return fd;
}
