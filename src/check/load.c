#include "check/load.h"

#include <errno.h>
#include <linux/limits.h>
#include <string.h>

#include "backing/calls.h"
#include "meta/identity.h"
#include "meta/listing.h"

struct listing_load {
    struct listing_builder builder;
    dev_t device;
    bool is_top;
    uint64_t names_left;
    bool is_alone;
};

static int add_listed(void *context, const struct backing_entry *entry)
{
    struct listing_load *load = context;
    if (load->is_top && strcmp(entry->name, CONTROL_FOLDER_NAME) == 0)
        return 0;
    if (load->names_left-- == 0)
        return -E2BIG;
    return listing_add(&load->builder,
                       &(struct listed){shown_inode(load->device, entry->inode), entry->type,
                                        entry->name, entry->is_renewed && load->is_alone});
}

static int remember(struct checker *checker, struct node *node, int error,
                    struct attribute **attribute)
{
    if (error)
        return resolver_note_error(checker->resolver, node, error);
    tree_lock(checker->tree);
    tree_set_attribute(checker->tree, node, *attribute);
    tree_unlock(checker->tree);
    return 0;
}

int directory_open(struct checker *checker, struct node *node, bool is_guess, struct opened *opened)
{
    struct resolved resolved;
    *opened = (struct opened){.asked_ns = clock_now_ns()};
    int error = resolve(checker->resolver, node, 0, &resolved, NULL);
    if (error)
        return error;
    int fd =
        (is_guess ? backing_reopen_unseen : backing_reopen)(resolved.fd, O_RDONLY | O_DIRECTORY);
    resolved_release(&resolved);
    return resolver_note_error(checker->resolver, node,
                               descriptor_adopt(checker->files->closer, fd, &opened->descriptor));
}

static int list(struct checker *checker, struct node *node, struct opened opened,
                bool is_for_look_ups, uint64_t most_names, struct attribute **listing)
{
    struct tree *tree = checker->tree;

    tree_lock(tree);
    struct listing_load load = {.device = node->status.stat.st_dev,
                                .is_top = node == tree->root,
                                .names_left = most_names,
                                .is_alone = !node->is_being_listed};
    /*
     * Listings that overlap share the client's pages. The later one cannot discard them all, so it
     * proves nothing. It still fetches attributes, since the earlier one may use its pages.
     */
    bool renews = node->status.traits->listing == LISTING_RENEWS &&
                  (!load.is_alone || is_for_look_ups || !known_listing(tree, node));
    node->is_being_listed = true;
    tree_unlock(tree);

    int error = backing_list(opened.descriptor->fd, renews, add_listed, &load);
    descriptor_retire(opened.descriptor);
    *listing = listing_finish(&load.builder, opened.asked_ns);
    if (error)
        attribute_put(*listing);
    else if (*listing)
        (*listing)->asker = identity_in_use();
    tree_lock(tree);
    node->is_being_listed &= !load.is_alone;
    tree_unlock(tree);
    return remember(checker, node, error || *listing ? error : -ENOMEM, listing);
}

int directory_list(struct checker *checker, struct node *node, struct opened opened,
                   struct attribute **listing)
{
    return list(checker, node, opened, false, UINT64_MAX, listing);
}

int directory_list_ahead(struct checker *checker, struct node *node, uint64_t most_names)
{
    struct attribute *listing;
    struct opened opened;
    int error = directory_open(checker, node, true, &opened);
    if (!error && !(error = list(checker, node, opened, true, most_names, &listing)))
        attribute_put(listing);
    return error;
}

void directory_note_made(struct tree *tree, struct node *node)
{
    struct listing_builder builder = {0};

    tree_lock(tree);
    const struct dentry *name = node->status.traits->is_remote ? node_first_name(node) : NULL;
    bool is_whole =
        name &&
        listing_add(&builder, &(struct listed){node_shown_inode(node), S_IFDIR, .name = "."}) ==
            0 &&
        listing_add(&builder,
                    &(struct listed){node_shown_inode(name->parent), S_IFDIR, .name = ".."}) == 0;
    struct attribute *listing = listing_finish(&builder, node->status.asked_ns);
    if (listing && is_whole) {
        listing->asker = identity_in_use();
        tree_set_attribute(tree, node, listing);
    }
    tree_unlock(tree);
    attribute_put(listing);
}

static int read_value(int fd, enum attribute_kind kind, const char *name, uint64_t asked_ns,
                      struct attribute **attribute)
{
    char buffer[XATTR_SIZE_MAX];
    int size =
        kind == ATTRIBUTE_LINK_TARGET
            ? backing_read_link(fd, buffer, sizeof(buffer))
            : backing_get_xattr(fd, kind == ATTRIBUTE_XATTR ? name : NULL, buffer, sizeof(buffer));
    /* Any other answer about an ACL would make the kernel deny the access itself. */
    if (size == -EOPNOTSUPP && strncmp(name, ACL_PREFIX, strlen(ACL_PREFIX)) == 0)
        size = -ENODATA;
    if (size < 0 && size != -ENODATA && size != -EOPNOTSUPP)
        return size;
    if (!(*attribute = attribute_create(kind, name, size < 0 ? 0 : size, asked_ns)))
        return -ENOMEM;
    (*attribute)->error = size < 0 ? size : 0;
    memcpy((*attribute)->data, buffer, (*attribute)->size);
    return 0;
}

int attribute_load(struct checker *checker, struct node *node, enum attribute_kind kind,
                   const char *name, struct attribute **attribute)
{
    uint64_t asked_ns = clock_now_ns();
    struct resolved resolved;
    struct opened opened;

    if (kind == ATTRIBUTE_LISTING) {
        int error = directory_open(checker, node, false, &opened);
        return error ? error : directory_list(checker, node, opened, attribute);
    }
    int error =
        resolve(checker->resolver, node, RESOLVE_FOR_QUERY | RESOLVE_NO_AUTOMOUNT, &resolved, NULL);
    if (error)
        return error;
    error = read_value(resolved.fd, kind, name, asked_ns, attribute);
    resolved_release(&resolved);
    return remember(checker, node, error, attribute);
}

void xattrs_load(struct checker *checker, struct node *node, int fd)
{
    uint64_t asked_ns = clock_now_ns();
    struct attribute *names, *value;
    unsigned left = MAX_ATTRIBUTES - 1;

    if (read_value(fd, ATTRIBUTE_XATTR_NAMES, "", asked_ns, &names) < 0)
        return;
    tree_lock(checker->tree);
    if (names->size > 0)
        tree_set_attribute(checker->tree, node, names);
    else if (asked_ns > node->attributes_from_ns)
        node->has_no_xattrs = true;
    tree_unlock(checker->tree);
    for_each_xattr (name, names) {
        if (left-- == 0 || read_value(fd, ATTRIBUTE_XATTR, name, asked_ns, &value) < 0)
            break;
        remember(checker, node, 0, &value);
        attribute_put(value);
    }
    attribute_put(names);
}

bool xattrs_are_known(const struct node *node)
{
    const struct attribute *names = current_attribute(node, ATTRIBUTE_XATTR_NAMES, "");
    if (!names)
        return node->has_no_xattrs;
    for_each_xattr (name, names)
        if (!current_attribute(node, ATTRIBUTE_XATTR, name))
            return false;
    return true;
}

struct attribute *attribute_recall(struct tree *tree, struct node *node, enum attribute_kind kind,
                                   const char *name)
{
    tree_lock(tree);
    struct attribute *attribute = attribute_get(attributes_find(node->attributes, kind, name));
    tree_unlock(tree);
    return attribute;
}

int attribute_load_or_recall(struct checker *checker, struct node *node, enum attribute_kind kind,
                             const char *name, struct attribute **attribute)
{
    int error = attribute_load(checker, node, kind, name, attribute);
    if (error && may_serve_stale(checker, error) &&
        (*attribute = attribute_recall(checker->tree, node, kind, name)))
        return 0;
    return error;
}
