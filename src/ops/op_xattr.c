/* Link targets and extended attributes. */
#include <errno.h>
#include <stdlib.h>

#include "backing/calls.h"
#include "check/change.h"
#include "check/load.h"
#include "meta/identity.h"
#include "ops/call.h"

struct attribute_call {
    struct call call;
    enum attribute_kind kind;
    size_t room;
    char name[];
};

struct xattr_call {
    struct call call;
    bool removes;
    int flags;
    size_t size;
    char *value;
    char name[];
};

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

static void reply_sized(fuse_req_t request, const char *data, size_t size, size_t room)
{
    if (room == 0)
        fuse_reply_xattr(request, size);
    else if (size > room)
        fuse_reply_err(request, ERANGE);
    else
        fuse_reply_buf(request, data, size);
}

/* The backing would show trusted.* names to root alone. */
static void reply_untrusted_names(fuse_req_t request, const struct attribute *attribute,
                                  size_t room)
{
    char *names = malloc(attribute->size + 1);
    if (!names) {
        fuse_reply_err(request, ENOMEM);
        return;
    }
    char *end = names;
    for_each_xattr (name, attribute)
        if (!starts_with(name, "trusted."))
            end = stpcpy(end, name) + 1;
    reply_sized(request, names, end - names, room);
    free(names);
}

/* Takes over the reference. Accepts a NULL request. */
static void reply_attribute(fuse_req_t request, struct attribute *attribute, size_t room)
{
    if (request && attribute->error)
        fuse_reply_err(request, -attribute->error);
    else if (request && attribute->kind == ATTRIBUTE_LINK_TARGET)
        fuse_reply_readlink(request, attribute->data);
    else if (request && attribute->kind == ATTRIBUTE_XATTR_NAMES && fuse_req_ctx(request)->uid != 0)
        reply_untrusted_names(request, attribute, room);
    else if (request)
        reply_sized(request, attribute->data, attribute->size, room);
    attribute_put(attribute);
}

/* The kernel needs the top's ACL on the way to the stats file. */
static bool recall_top(struct call *call, fuse_req_t request, int error)
{
    (void)error;
    struct attribute_call *query = (struct attribute_call *)call;
    struct attribute *attribute =
        attribute_recall(call->ops->tree, call->node, query->kind, query->name);
    if (attribute)
        reply_attribute(request, attribute, query->room);
    return attribute != NULL;
}

/* For an open file of which we have only a snapshot. */
static int query_gone_file(struct attribute_call *query, struct attribute **attribute)
{
    struct ops *ops = query->call.ops;
    struct node *node = query->call.node;

    if ((*attribute = attribute_recall(ops->tree, node, query->kind, query->name)))
        return 0;
    tree_lock(ops->tree);
    bool is_missing = xattrs_are_known(node) || starts_with(query->name, ACL_PREFIX);
    /* Such a backing answers for whichever file has the name, to any open file. */
    struct node *successor =
        node->status.is_numbered_by_name ? node_get(node_successor(ops->tree, node)) : NULL;
    tree_unlock(ops->tree);
    int error = successor
                    ? attribute_load(ops->checker, successor, query->kind, query->name, attribute)
                    : -ESTALE;
    node_put(ops->tree, successor);
    if (!backing_is_gone(error))
        return error;
    if (!is_missing || query->kind == ATTRIBUTE_XATTR)
        return is_missing ? -ENODATA : -EOPNOTSUPP;
    return (*attribute = attribute_create(ATTRIBUTE_XATTR_NAMES, "", 0, 0)) ? 0 : -ENOMEM;
}

static int run_query(struct call *call)
{
    struct attribute_call *query = (struct attribute_call *)call;
    struct attribute *attribute;

    int error = attribute_load_or_recall(call->ops->checker, call->node, query->kind, query->name,
                                         &attribute);
    if (backing_is_gone(error) && call->node->open_count > 0 && call->node->contents)
        error = query_gone_file(query, &attribute);
    if (error)
        return error == -ENOENT && query->kind == ATTRIBUTE_XATTR ? -ENODATA : error;
    reply_attribute(call_take(call), attribute, query->room);
    return 0;
}

static void query_attribute(fuse_req_t request, fuse_ino_t id, enum attribute_kind kind,
                            const char *name, size_t room)
{
    struct caller caller = caller_of(request);
    struct attribute *attribute = use_attribute(ops_of(request)->upkeep, &caller, id, kind, name);
    if (attribute) {
        reply_attribute(request, attribute, room);
        return;
    }
    size_t name_bytes = strlen(name) + 1;
    struct attribute_call *query =
        call_create(request, id, NULL, CALL_QUERY, sizeof(*query) + name_bytes);
    if (!query)
        return;
    query->kind = kind;
    query->room = room;
    memcpy(query->name, name, name_bytes);
    if (id == ROOT_ID && starts_with(name, ACL_PREFIX))
        query->call.fall_back = recall_top;
    call_submit(&query->call, run_query);
}

void op_readlink(fuse_req_t request, fuse_ino_t id)
{
    query_attribute(request, id, ATTRIBUTE_LINK_TARGET, "", 0);
}

void op_getxattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t size)
{
    if (is_control_id(id) || (id == ROOT_ID && strcmp(name, PROBE_XATTR) == 0))
        fuse_reply_err(request, ENODATA);
    else
        query_attribute(request, id, ATTRIBUTE_XATTR, name, size);
}

void op_listxattr(fuse_req_t request, fuse_ino_t id, size_t size)
{
    if (is_control_id(id))
        reply_sized(request, NULL, 0, size);
    else
        query_attribute(request, id, ATTRIBUTE_XATTR_NAMES, "", size);
}

static int run_change(struct call *call)
{
    struct xattr_call *xattr = (struct xattr_call *)call;
    struct change change = {
        .op = {.kind = xattr->removes ? CREMA_OP_REMOVE_XATTR : CREMA_OP_SET_XATTR,
               .name = xattr->name,
               .data = xattr->removes ? NULL : xattr->value,
               .size = xattr->size,
               .flags = xattr->flags},
        .place.node = call->node,
    };
    struct resolved resolved;

    int error = resolve(call->ops->resolver, call->node, 0, &resolved, NULL);
    if (error)
        return error;
    error = change_begin(call->ops->checker, &change, &call->caller);
    if (!error)
        error =
            backing_set_xattr(resolved.fd, xattr->name, change.op.data, xattr->size, xattr->flags);
    change_end(&change, error);
    resolved_release(&resolved);
    return resolver_note_error(call->ops->resolver, call->node, error);
}

/* A NULL value removes the attribute. */
static void change_xattr(fuse_req_t request, fuse_ino_t id, const char *name, const char *value,
                         size_t size, int flags)
{
    struct xattr_call *xattr =
        call_create(request, id, NULL, CALL_CHANGE, sizeof(*xattr) + strlen(name) + 1 + size);
    if (!xattr)
        return;
    xattr->removes = !value;
    xattr->flags = flags;
    xattr->size = size;
    xattr->value = stpcpy(xattr->name, name) + 1;
    if (value)
        memcpy(xattr->value, value, size);
    call_submit(&xattr->call, run_change);
}

void op_setxattr(fuse_req_t request, fuse_ino_t id, const char *name, const char *value,
                 size_t size, int flags)
{
    change_xattr(request, id, name, value, size, flags);
}

void op_removexattr(fuse_req_t request, fuse_ino_t id, const char *name)
{
    change_xattr(request, id, name, NULL, 0, 0);
}
