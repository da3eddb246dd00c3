/* Link targets and extended attributes. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>

#include "fs/call.h"
#include "fs/check.h"
#include "fs/control.h"
#include "fs/fact_load.h"
#include "fs/hook.h"
#include "fs/operations.h"
#include "fs/pin.h"

struct fact_call {
    struct call call;
    enum fact_kind kind;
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
static void reply_untrusted_names(fuse_req_t request, const struct fact *fact, size_t room)
{
    char *names = malloc(fact->size + 1);
    if (!names) {
        fuse_reply_err(request, ENOMEM);
        return;
    }
    char *end = names;
    for (const char *name = fact->data; name < fact->data + fact->size; name += strlen(name) + 1)
        if (!starts_with(name, "trusted."))
            end = stpcpy(end, name) + 1;
    reply_sized(request, names, end - names, room);
    free(names);
}

/* Takes over the reference. Accepts a NULL request. */
static void reply_fact(fuse_req_t request, struct fact *fact, size_t room)
{
    if (request && fact->error)
        fuse_reply_err(request, -fact->error);
    else if (request && fact->kind == FACT_LINK_TARGET)
        fuse_reply_readlink(request, fact->data);
    else if (request && fact->kind == FACT_XATTR_NAMES && fuse_req_ctx(request)->uid != 0)
        reply_untrusted_names(request, fact, room);
    else if (request)
        reply_sized(request, fact->data, fact->size, room);
    fact_put(fact);
}

static struct fact *find_expired(struct call *call)
{
    struct fact_call *query = (struct fact_call *)call;
    return fact_find_expired(call->fs, call->node, query->kind, query->name);
}

/* The kernel needs the top's ACL on the way to the stats file. */
static bool recall_top(struct call *call, fuse_req_t request)
{
    struct fact *fact = find_expired(call);
    if (fact)
        reply_fact(request, fact, ((struct fact_call *)call)->room);
    return fact != NULL;
}

static int run_query(struct call *call)
{
    struct fact_call *query = (struct fact_call *)call;
    struct fact *fact = NULL;

    int error = fact_load(call->fs, call->node, query->kind, query->name, &fact);
    if (error && may_serve_stale(call->fs, error))
        fact = find_expired(call);
    if (!fact)
        return error == -ENOENT && query->kind == FACT_XATTR ? -ENODATA : error;
    reply_fact(call_take(call), fact, query->room);
    return 0;
}

static void query_fact(fuse_req_t request, fuse_ino_t id, enum fact_kind kind, const char *name,
                       size_t room)
{
    struct fact *fact = fact_recall(fs_of(request), id, kind, name);
    if (fact) {
        reply_fact(request, fact, room);
        return;
    }
    size_t name_bytes = strlen(name) + 1;
    struct fact_call *query =
        call_create(request, id, NULL, CALL_QUERY, sizeof(*query) + name_bytes);
    if (!query)
        return;
    query->kind = kind;
    query->room = room;
    memcpy(query->name, name, name_bytes);
    if (id == FUSE_ROOT_ID && starts_with(name, ACL_PREFIX))
        query->call.fall_back = recall_top;
    call_submit(&query->call, run_query);
}

void op_readlink(fuse_req_t request, fuse_ino_t id)
{
    query_fact(request, id, FACT_LINK_TARGET, "", 0);
}

void op_getxattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t size)
{
    if (is_control_id(id))
        fuse_reply_err(request, ENODATA);
    else
        query_fact(request, id, FACT_XATTR, name, size);
}

void op_listxattr(fuse_req_t request, fuse_ino_t id, size_t size)
{
    if (is_control_id(id))
        reply_sized(request, NULL, 0, size);
    else
        query_fact(request, id, FACT_XATTR_NAMES, "", size);
}

static int run_change(struct call *call)
{
    struct xattr_call *xattr = (struct xattr_call *)call;
    struct hook hook = {
        .op = {.kind = xattr->removes ? CREMA_OP_REMOVE_XATTR : CREMA_OP_SET_XATTR,
               .name = xattr->name,
               .data = xattr->removes ? NULL : xattr->value,
               .size = xattr->size,
               .flags = xattr->flags},
        .place.node = call->node,
    };
    struct own_change change;
    struct pin pin;

    int error = pin_node(call->fs, call->node, &pin, NULL);
    if (error)
        return error;
    own_change_begin(call->fs, &change, call->node, CHANGE_METADATA);
    error = hook_begin(call, &hook);
    /* Whether a new ACL clears the setgid bit depends on who sets it. */
    if (!error && starts_with(xattr->name, ACL_PREFIX))
        error = caller_assume(&call->caller, true);
    if (!error && xattr->removes)
        error = or_errno(removexattr(fd_path(pin.fd).text, xattr->name));
    else if (!error)
        error = or_errno(
            setxattr(fd_path(pin.fd).text, xattr->name, xattr->value, xattr->size, xattr->flags));
    hook_end_as_caller(&hook, error);
    own_change_end(call->fs, &change);
    pin_release(&pin);
    return error;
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
