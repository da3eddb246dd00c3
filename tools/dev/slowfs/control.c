/* Both ends of the control socket. */
#include "control.h"

#include "commands.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

enum {
    MAX_LINE_BYTES = 4096
};

/* Returns a socket that listens at the path or is connected to it, or a negative errno. */
static int open_socket(const char *path, bool listens)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (strlen(path) >= sizeof address.sun_path)
        return -ENAMETOOLONG;
    memcpy(address.sun_path, path, strlen(path));
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    const struct sockaddr *generic = (const struct sockaddr *)&address;
    if (listens ? bind(fd, generic, sizeof address) == 0 && listen(fd, SOMAXCONN) == 0
                : connect(fd, generic, sizeof address) == 0)
        return fd;
    int error = -errno;
    close(fd);
    return error;
}

int control_listen(struct control_socket *control, const char *socket_path)
{
    control->listener = open_socket(socket_path, true);
    return control->listener < 0 ? control->listener : 0;
}

static bool receive_line(int fd, char line[MAX_LINE_BYTES])
{
    size_t used = 0;
    while (used == 0 || line[used - 1] != '\n') {
        ssize_t length = read(fd, line + used, MAX_LINE_BYTES - 1 - used);
        if (length <= 0)
            return false;
        used += length;
    }
    line[used] = '\0';
    return true;
}

static void answer(struct slowfs *fs, int fd)
{
    FILE *out = fdopen(fd, "w");
    if (!out) {
        close(fd);
        return;
    }
    char line[MAX_LINE_BYTES];
    const char *complaint =
        receive_line(fd, line) ? commands_run(fs, line, out) : "the line is unfinished or too long";
    if (complaint)
        fprintf(out, "error: %s\n", complaint);
    else
        fputs("ok\n", out);
    fclose(out);
}

static void *serve(void *argument)
{
    const struct control_socket *control = argument;
    for (;;) {
        int fd = accept(control->listener, NULL, NULL);
        if (fd >= 0)
            answer(control->fs, fd);
        else if (errno != EINTR && errno != ECONNABORTED)
            return NULL;
    }
}

int control_start(struct control_socket *control)
{
    /* Signals must reach the main thread, which ends the request loop. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    pthread_t thread;
    int error = pthread_create(&thread, NULL, serve, control);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return -(error ? error : pthread_detach(thread));
}

int control_send(const char *socket_path, char **words)
{
    int fd = open_socket(socket_path, false);
    FILE *in = fd < 0 ? NULL : fdopen(fd, "r");
    if (!in) {
        fprintf(stderr, "slowfs: %s: %s\n", socket_path, strerror(fd < 0 ? -fd : errno));
        return EXIT_FAILURE;
    }
    for (; *words; words++)
        dprintf(fd, "%s%c", *words, words[1] ? ' ' : '\n');

    char line[MAX_LINE_BYTES];
    int status = EXIT_FAILURE;
    while (fgets(line, sizeof line, in)) {
        if (strcmp(line, "ok\n") == 0)
            status = EXIT_SUCCESS;
        else if (strncmp(line, "error: ", strlen("error: ")) == 0)
            fprintf(stderr, "slowfs: %s", line);
        else
            fputs(line, stdout);
    }
    fclose(in);
    return status;
}
