/*
 * The one bracket around each change that we make in the backing. It does three things:
 *  - It expires the nodes concerned, so that our own time stamp hides no outside change.
 *  - It asks the plug-in, and tells it the outcome. With a plug-in no other change to the same file
 *    runs meanwhile, and no directory is renamed, so the paths that it sees hold throughout.
 *  - It has a change of names made without root's override of modes.
 *
 * Other changes may wait for it, so nothing inside it may wait for the kernel.
 */
#ifndef CREMAFS_CHECK_CHANGE_H
#define CREMAFS_CHECK_CHANGE_H

#include "check/checker.h"
#include "plugin/plugin.h"

/* A name in a directory, and what it leads to if that is known. Or, without a name, just a node. */
struct place {
    struct node *parent;
    const char *name;
    struct node *node;
};

/* The caller sets the places, and in `op` the kind and its particulars. */
struct change {
    struct crema_op op;
    struct place place, new_place;

    struct checker *checker;
    struct changed_node {
        struct node *node;
        struct file *file;
        struct file_change in_file;
    } nodes[4];
    const struct credentials *credentials;
    struct credentials unprivileged;
    bool plugin_agreed;
    struct turn turn;
    char *paths[2];
};

/* Returns 0, or the refusal. Call change_end afterwards in either case. Both may block. */
int change_begin(struct checker *checker, struct change *change, const struct caller *caller);
void change_end(struct change *change, int error);

#endif
