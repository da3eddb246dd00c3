#include "open/invariants.h"

#include "base/require.h"
#include "base/slots.h"
#include "meta/invariants.h"
#include "open/handle.h"

static const char *check_contents(struct contents *contents)
{
    const struct node *node = contents->node;
    unsigned handles = 0;

    list_for_each (link, &contents->handles) {
        const struct handle *handle = container_of(link, struct handle, link);
        const struct descriptor *descriptor = handle->opened.descriptor;
        handles++;
        REQUIRE(slots_get(contents->files->handles, handle->id) == handle);
        /* Nothing is opened for writing that the program did not open so, and all of that is. */
        REQUIRE(handle->recovery
                    ? !descriptor
                    : handle_is_writable(handle) == (descriptor && descriptor->flags & O_ACCMODE));
        REQUIRE(!descriptor || (!handle->snapshot && list_is_empty(&handle->deferred_link)));
        REQUIRE(list_is_empty(&handle->lock_ranges) || descriptor);
    }
    REQUIRE(handles == node->open_count);
    /* Only a release or a FORGET ends a loan for sure, so one of them must be still to come. */
    REQUIRE(!contents->page_cache.loan || handles > 0 || node->lookups > 0);
    struct file_holdings held = file_holdings(contents->file);
    REQUIRE(contents->page_cache.loan || held.lent_bytes == 0);
    return file_find_violation(contents->file);
}

const char *open_files_find_violation(struct open_files *files)
{
    struct tree *tree = files->tree;
    uint32_t index = 0;

    tree_lock(tree);
    lock_take(&files->lock);
    lock_take(&files->kernel->lock);
    const char *violation = tree_find_violation(tree);
    for (const struct node *node; !violation && (node = slots_next(tree->ids, &index));)
        violation = node->contents ? check_contents(node->contents) : NULL;
    lock_release(&files->kernel->lock);
    lock_release(&files->lock);
    tree_unlock(tree);
    return violation;
}
