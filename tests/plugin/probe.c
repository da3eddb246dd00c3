/*
 * A plug-in that lets a test decide. Each call is sent to the socket named by the argument, and
 * waits for the test's answer: a 32-bit number, which `before` returns.
 *
 * A message is a line of numbers, then path, new_path and name each ended by a NUL, then the data.
 */
#include <crema/plugin.h>

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>

#ifndef PROBE_VERSION
#define PROBE_VERSION CREMA_PLUGIN_VERSION
#endif

enum call {
    START,
    BEFORE,
    AFTER,
    STOP
};

static struct sockaddr_un address = {.sun_family = AF_UNIX};

static void print_op(FILE *out, enum call call, const struct crema_op *op, int error)
{
    const char *names[] = {op->path, op->new_path, op->name};
    const int64_t numbers[] = {call,
                               error,
                               op->kind,
                               op->flags,
                               (int64_t)op->inode,
                               (int64_t)op->offset,
                               (int64_t)op->size,
                               op->mode,
                               (int64_t)op->device,
                               op->owner,
                               op->group,
                               op->atime.seconds,
                               op->atime.nanoseconds,
                               op->mtime.seconds,
                               op->mtime.nanoseconds,
                               op->caller_uid};
    for (size_t i = 0; i < sizeof(numbers) / sizeof(numbers[0]); i++)
        fprintf(out, " %" PRId64, numbers[i]);
    fputc('\n', out);
    for (size_t i = 0; i < sizeof(names) / sizeof(names[0]); i++)
        fprintf(out, "%s%c", names[i] ? names[i] : "", '\0');
    if (op->data)
        fwrite(op->data, 1, op->size, out);
    fflush(out);
}

static int consult(enum call call, const struct crema_op *op, int error)
{
    int32_t answer = -ENOTCONN;
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    FILE *out = fd < 0 ? NULL : fdopen(fd, "w");
    if (!out)
        return -errno;
    if (connect(fd, (const struct sockaddr *)&address, sizeof(address)) == 0) {
        print_op(out, call, op, error);
        shutdown(fd, SHUT_WR);
        recv(fd, &answer, sizeof(answer), MSG_WAITALL);
    }
    fclose(out);
    return answer;
}

static int start(const struct crema_plugin_setup *setup, void **state)
{
    (void)state;
    snprintf(address.sun_path, sizeof(address.sun_path), "%s", setup->argument);
    return consult(START,
                   &(struct crema_op){.path = setup->backing, .new_path = setup->mount_point}, 0);
}

static int before(void *state, const struct crema_op *op)
{
    (void)state;
    return consult(BEFORE, op, 0);
}

static void after(void *state, const struct crema_op *op, int error)
{
    (void)state;
    consult(AFTER, op, error);
}

static void stop(void *state)
{
    (void)state;
    consult(STOP, &(struct crema_op){0}, 0);
}

const struct crema_plugin crema_plugin = {
    PROBE_VERSION, sizeof(struct crema_plugin), start, before, after, stop,
};
