/*
 * The writer hook: brackets each call that changes the backing, for a plug-in.
 *
 * Between hook_begin and hook_end no other change to the same file runs, and no directory is
 * renamed, so the paths in `op` hold throughout. Others wait meanwhile, so the bracket must not
 * take in anything that waits for the kernel. It comes outside caller_assume, and before a move
 * marks its nodes. Without a plug-in it costs two tests of a pointer.
 */
#ifndef CREMAFS_FS_HOOK_H
#define CREMAFS_FS_HOOK_H

#include "fs/call.h"
#include "plugin/plugin.h"

/* A name in a directory, and what it leads to if that is known. Or, without a name, just a node. */
struct place {
    struct node *parent;
    const char *name;
    struct node *node;
};

/* The caller sets the places, and in `op` the kind and its particulars. */
struct hook {
    struct crema_op op;
    struct place place, new_place;

    struct plugin *plugin; /* set once it has agreed */
    struct turn turn;
    char *paths[2];
};

int hook_ask(struct call *call, struct hook *hook);
void hook_tell(struct hook *hook, int error);

/* Returns 0, or the refusal. Call hook_end afterwards in either case. */
static inline int hook_begin(struct call *call, struct hook *hook)
{
    return call->fs->config.plugin ? hook_ask(call, hook) : 0;
}

static inline void hook_end(struct hook *hook, int error)
{
    if (hook->plugin)
        hook_tell(hook, error);
}

/* The same, with the backing called as the user who made the request. The plug-in is not. */
static inline int hook_begin_as_caller(struct call *call, struct hook *hook)
{
    int error = hook_begin(call, hook);
    return error ? error : caller_assume(&call->caller, true);
}

static inline void hook_end_as_caller(struct hook *hook, int error)
{
    caller_leave();
    hook_end(hook, error);
}

#endif
