#include "kernel/control_entry.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

static void look_up(struct job *job)
{
    struct kernel *kernel = container_of(job, struct kernel, control_entry.job);
    char path[PATH_MAX + sizeof(CONTROL_FOLDER_NAME)];

    snprintf(path, sizeof(path), "%s/" CONTROL_FOLDER_NAME, kernel->connection.mount_point);
    kernel->control_entry.thread = gettid();
    statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, 0, &(struct statx){0});
    kernel->control_entry.thread = 0;
    kernel->control_entry.has_job = false;
}

void control_entry_keep(struct kernel *kernel)
{
    if (kernel->control_entry.has_job || atomic_exchange(&kernel->control_entry.is_kept, true))
        return;
    kernel->control_entry.has_job = true;
    workers_submit(kernel->pools->jobs, &kernel->control_entry.job, look_up);
}

void control_entry_note_forget(struct kernel *kernel)
{
    kernel->control_entry.is_kept = false;
}

bool control_entry_is_asking(const struct kernel *kernel, pid_t thread)
{
    return thread && thread == kernel->control_entry.thread;
}
