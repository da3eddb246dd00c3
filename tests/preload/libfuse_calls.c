/* For LD_PRELOAD: appends a byte to the file $LIBFUSE_CALLS for each request that libfuse gets. */
#include <dlfcn.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

typedef void process_fn(void *session, const void *buffer);
process_fn fuse_session_process_buf;

void fuse_session_process_buf(void *session, const void *buffer)
{
    const char *path = getenv("LIBFUSE_CALLS");
    int fd = path ? open(path, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600) : -1;
    if (fd < 0 || write(fd, ".", 1) != 1)
        abort();
    close(fd);
    ((process_fn *)dlsym(RTLD_NEXT, "fuse_session_process_buf"))(session, buffer);
}
