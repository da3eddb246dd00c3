#include "check/opening.h"

#include <errno.h>

#include "backing/calls.h"
#include "check/check.h"
#include "check/hidden.h"
#include "meta/identity.h"
#include "meta/stamps.h"
#include "open/closing.h"
#include "open/tier_names.h"

struct opening {
    struct checker *checker;
    struct node *node;
    int flags;
    unsigned resolve_flags;
    const struct caller *caller; /* needed for O_TRUNC; the next is NULL without it */
    truncating_open *truncate;
    bool is_unseen; /* see backing_reopen_unseen */
    bool may_override_mode;
    struct status known; /* just before the open */
    bool is_fresh, is_at_name;
};

static bool is_for_change(const struct opening *opening)
{
    return opening->flags & (O_ACCMODE | O_TRUNC);
}

static int note_what_is_known(struct opening *opening)
{
    struct tree *tree = opening->checker->tree;
    struct node *node = opening->node;

    tree_lock(tree);
    opening->known = node->status;
    opening->is_fresh = node->checked_ns && contents_freshness(tree, node) != EXPIRED;
    bool is_superseded = node_is_superseded(node);
    if (opening->is_at_name)
        tier_name_file(node->contents);
    tree_unlock(tree);
    return is_superseded ? -ESTALE : 0;
}

/* Whether pages from before could be mixed with those of a file that has just taken the name. */
static bool may_mix_versions(const struct opening *opening)
{
    const struct open_files *files = opening->checker->files;
    struct node *node = opening->node;

    tree_lock(files->tree);
    /* A small file goes to the tiers whole. */
    bool may = node_has_fixed_stamp(files->tree, node) &&
               (node->open_count > 0 || node_resident_bytes(files, node) > 0 ||
                (store_tiers(files->store) &&
                 (uint64_t)node->status.stat.st_size > store_small_file_bytes(files->store)));
    tree_unlock(files->tree);
    return may;
}

/* The descriptor leads to the cached version only if that is the same before and after the open. */
static int check_after_open(struct opening *opening, int fd)
{
    struct checker *checker = opening->checker;
    struct status status;

    int error =
        may_mix_versions(opening) ? check_folders(checker, opening->node, clock_now_ns()) : 0;
    if (error)
        return error;
    if (opening->is_fresh && !(opening->flags & O_TRUNC) && !opening->known.is_numbered_by_name &&
        backing_identify(checker->backing, fd, &status) == 0 &&
        status_same_version(&opening->known, &status))
        return 0;
    if ((error = backing_stat(checker->backing, fd, &status)))
        return error;
    tree_lock(checker->tree);
    bool matches = node_matches(checker->tree, opening->node, &status) ||
                   status_same_inode(&opening->known, &status);
    tree_unlock(checker->tree);
    if (matches)
        node_observe(checker, opening->node, &status);
    return matches ? note_what_is_known(opening) : -ESTALE;
}

/* Returns a descriptor number. */
static int reopen(const struct opening *opening, int path_fd)
{
    struct tree *tree = opening->checker->tree;
    int fd = (opening->is_unseen ? backing_reopen_unseen : backing_reopen)(path_fd, opening->flags);

    if (fd != -EACCES || !opening->may_override_mode)
        return fd;
    /* As a change of ours, so that no stat from meanwhile is kept. */
    tree_lock(tree);
    node_begin_change(tree, opening->node, CHANGES_ANYTHING);
    tree_unlock(tree);
    fd = backing_reopen_past_mode(path_fd, opening->flags);
    tree_lock(tree);
    node_end_change(tree, opening->node, CHANGES_ANYTHING);
    tree_unlock(tree);
    return fd;
}

static int open_once(struct opening *opening, struct opened *opened)
{
    struct checker *checker = opening->checker;
    struct node *node = opening->node;
    struct resolved resolved;
    struct status status;

    int error = check_folders(checker, node, 0);
    /* A writer's check comes first, so that the time stamp of its write hides no earlier change. */
    if (!error)
        error = resolve(checker->resolver, node, opening->resolve_flags, &resolved,
                        is_for_change(opening) ? &status : NULL);
    if (error)
        return error;
    if (is_for_change(opening))
        node_observe(checker, node, &status);
    *opened = (struct opened){.generation = file_generation(node->contents->file)};
    opening->is_at_name = !resolved.shared; /* a descriptor says nothing of where the file is now */
    int fd = note_what_is_known(opening);
    if (fd == 0 && opening->truncate)
        fd = opening->truncate(checker, node, opening->caller, resolved.fd, opening->flags);
    else if (fd == 0)
        fd = reopen(opening, resolved.fd);
    resolved_release(&resolved);
    error = backing_adopt_file(checker->backing, fd, opening->flags, opening->known.traits,
                               &opened->descriptor);
    tree_lock(checker->tree);
    node_claim_descriptor(node, opened->descriptor);
    tree_unlock(checker->tree);
    if (!error && (error = check_after_open(opening, fd)))
        descriptor_retire(opened->descriptor);
    return resolver_note_error(checker->resolver, node, error);
}

static int open_current(struct opening *opening, struct opened *opened)
{
    struct contents *contents = opening->node->contents;

    tree_lock(opening->checker->tree);
    bool is_quiet = status_is_long_unchanged(&opening->node->status);
    tree_unlock(opening->checker->tree);
    int error = open_once(opening, opened);
    /* A file that keeps changing would do so again, and its pages would not last. */
    if (!error && !is_for_change(opening) &&
        opened->generation != file_generation(contents->file) &&
        (is_quiet || file_size(contents->file) > MAX_SNAPSHOT_BYTES)) {
        descriptor_retire(opened->descriptor);
        error = open_once(opening, opened);
    }
    if (error)
        return error;
    const struct traits *traits = opening->known.traits;
    if (traits->check_must_open && contents_count_handles(contents).bypassing)
        opened->generation = GENERATION_NONE; /* it shares their old copy of the file */
    if (!is_for_change(opening))
        opened->may_hide_size = contents_may_hide_size(contents, traits);
    else if (traits->readers_keep_version ||
             (opening->flags & O_TRUNC && traits->identity == IDENTITY_BY_NUMBER))
        contents_bypass(contents, false); /* an unknown FUSE backing may be an object store too */
    if (opening->flags & O_TRUNC)
        contents->empty_generation = opened->generation;
    return 0;
}

int open_in_backing(struct checker *checker, struct node *node, int flags,
                    const struct caller *caller, truncating_open *truncate, struct opened *opened)
{
    struct retries *retries = &checker->resolver->retries;
    struct opening opening = {checker, node, flags & BACKING_OPEN_FLAGS, .caller = caller,
                              flags & O_TRUNC ? truncate : NULL};

    tree_lock(checker->tree);
    const struct traits *traits = node->status.traits;
    opening.resolve_flags = resolve_flags_for_path(checker->resolver, node, caller->thread) |
                            (is_for_change(&opening) ? 0 : RESOLVE_FOR_QUERY);
    int error = is_for_change(&opening)
                    ? resolver_confirm_path(checker->resolver, node, caller->thread)
                    : 0;
    tree_unlock(checker->tree);
    if (error)
        return error;
    if (is_for_change(&opening) ? traits->is_remote : traits->check_must_open)
        contents_await_close(node->contents);

    error = open_current(&opening, opened);
    struct orphan orphan = retry_take_orphan(retries, caller->thread, node->id);
    if (backing_is_gone(error) && (orphan.descriptor || orphan.error) && !is_for_change(&opening)) {
        *opened = (struct opened){orphan.descriptor, .generation = GENERATION_NONE};
        return orphan.error;
    }
    descriptor_retire(orphan.descriptor);
    return error;
}

int open_for_background(struct checker *checker, struct node *node, int flags,
                        struct opened *opened)
{
    struct opening opening = {checker, node, flags & BACKING_OPEN_FLAGS & ~O_TRUNC,
                              .resolve_flags = RESOLVE_FOR_QUERY};
    return open_current(&opening, opened);
}

int open_for_recovery(struct checker *checker, struct node *node, int flags, struct opened *opened)
{
    struct opening opening = {checker, node, flags & BACKING_OPEN_FLAGS & ~O_TRUNC,
                              .resolve_flags = RESOLVE_FOR_QUERY, .may_override_mode = true};
    return open_current(&opening, opened);
}

int open_for_cache(struct checker *checker, struct node *node, struct opened *opened)
{
    struct opening opening = {checker, node, O_RDONLY, RESOLVE_FOR_QUERY, .is_unseen = true};
    return open_current(&opening, opened);
}
