#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "commands.h"
#include "console.h"
#include "mount.h"

bool run_restart(const struct request *request)
{
    const struct mount *mount = mount_named(request->operands[0]);
    struct control_restart restart = {0};

    if (!mount)
        return false;
    stpcpy(restart.options, request->options);
    if (!getcwd(restart.directory, sizeof(restart.directory)))
        restart.directory[0] = '\0'; /* so a relative path is refused */
    int error = mount_ioctl(mount, CONTROL_RESTART, &restart);
    if (error == -EBUSY)
        return complain("%s: another restart is under way", mount->top);
    if (error)
        return mount_complain(mount, error);
    restart.failure[sizeof(restart.failure) - 1] = '\0';
    if (!restart.daemon_pid)
        return complain("%s was not restarted: %s", mount->top, restart.failure);
    if (!request->is_quiet)
        printf("Process %ju serves the mount now.\n", (uintmax_t)restart.daemon_pid);
    return true;
}
