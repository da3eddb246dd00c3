#include "restart/launcher.h"

#include <argz.h>
#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/workers.h"
#include "restart/protocol.h"

struct launcher {
    int socket;
    bool is_busy; /* with a program on a filesystem that hangs */
};

pid_t spawn_daemon(const char *program, const char *words, size_t word_bytes, int socket)
{
    char **argv = (char **)calloc(argz_count(words, word_bytes) + 1, sizeof(char *));
    posix_spawn_file_actions_t actions;
    pid_t child = 0;

    if (!argv)
        return -ENOMEM;
    argz_extract(words, word_bytes, argv);
    posix_spawn_file_actions_init(&actions);
    int error = 0;
    for (int fd = STDIN_FILENO; !error && fd <= TAKEOVER_FD; fd++) /* which clears FD_CLOEXEC */
        error = posix_spawn_file_actions_adddup2(&actions, fd == TAKEOVER_FD ? socket : fd, fd);
    if (!error)
        error = posix_spawn(&child, program, &actions, NULL, argv, environ);
    posix_spawn_file_actions_destroy(&actions);
    free((void *)argv);
    return error ? -error : child;
}

/*
 * A request's text is the program, then the words. It brings the standard descriptors too, since
 * pipes must not stay open here when the daemon leaves them. Raw calls: see message_send.
 */
static void *launch(void *argument)
{
    int socket = (int)(intptr_t)argument;
    struct message request;

    syscall(SYS_close_range, STDIN_FILENO, socket - 1, 0);
    while (protocol_receive(socket, &request) == 0) {
        size_t program_bytes = strlen(request.text) + 1;
        pid_t child = spawn_daemon(request.text, request.text + program_bytes,
                                   request.text_bytes - program_bytes, request.fds[TAKEOVER_FD]);
        for (int i = 0; i <= TAKEOVER_FD; i++)
            syscall(SYS_close, request.fds[i]);
        protocol_send_value(socket, 0, child);
    }
    return NULL;
}

int launcher_create(struct launcher **launcher)
{
    struct launcher *created = calloc(1, sizeof(*created));
    pthread_t thread;
    int ends[2];

    if (!created || socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0) {
        free(created);
        return -errno;
    }
    void *own_end = (void *)(intptr_t)ends[1]; // NOLINT(performance-no-int-to-ptr)
    int error = thread_start_apart(&thread, "crema-launch", ends[1] + 1, launch, own_end);
    close(ends[1]);
    created->socket = ends[0];
    fcntl(ends[0], F_SETFL, O_NONBLOCK);
    if (error) {
        launcher_destroy(created);
        return error;
    }
    pthread_detach(thread);
    *launcher = created;
    return 0;
}

int launcher_send(struct launcher *launcher, const char *program, const char *words,
                  size_t word_bytes, int socket)
{
    size_t program_bytes = strlen(program) + 1;
    struct message request;

    if (launcher->is_busy && launcher_receive(launcher) == -ETIMEDOUT)
        return -ETIMEDOUT;
    if (program_bytes + word_bytes > MESSAGE_TEXT_BYTES)
        return -E2BIG;
    message_init(&request, 0, 0);
    memcpy(mempcpy(request.text, program, program_bytes), words, word_bytes);
    request.text_bytes = program_bytes + word_bytes;
    memcpy(request.fds, (int[]){STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO, socket},
           4 * sizeof(int));
    int error = protocol_send(launcher->socket, &request);
    launcher->is_busy = !error;
    return error ? error : launcher->socket;
}

pid_t launcher_receive(struct launcher *launcher)
{
    struct message answer;
    int error = protocol_receive(launcher->socket, &answer);
    launcher->is_busy = error == -ETIMEDOUT;
    return error ? error : (pid_t)answer.value;
}

void launcher_destroy(struct launcher *launcher)
{
    if (launcher)
        close(launcher->socket);
    free(launcher);
}
