/* Changes of the budget on a live mount: by request, and under memory pressure. */
#include <errno.h>

#include "control/control.h"
#include "kernel/lending.h"

int control_resize(struct control *control, uint64_t size_bytes)
{
    lock_take(&control->resize_lock);
    bool fits = store_usage(control->store).pinned_bytes <= size_bytes;
    if (fits) {
        control->size_bytes = size_bytes;
        store_resize(control->store, min_u64(size_bytes, control->ceiling_bytes));
        lending_balance(control->kernel);
        advisor_resize(store_advisor(control->store), size_bytes);
    }
    lock_release(&control->resize_lock);
    return fits ? 0 : -ENOSPC;
}

static void apply_ceiling(struct job *job)
{
    struct control *control = container_of(job, struct control, resize_job);
    lock_take(&control->resize_lock);
    control->has_resize_job = false;
    store_resize(control->store, min_u64(control->size_bytes, control->ceiling_bytes));
    lock_release(&control->resize_lock);
}

void control_limit_size(struct control *control, uint64_t ceiling_bytes)
{
    if (atomic_exchange(&control->ceiling_bytes, ceiling_bytes) != ceiling_bytes &&
        !atomic_exchange(&control->has_resize_job, true))
        workers_submit(control->kernel->pools->jobs, &control->resize_job, apply_ceiling);
}
