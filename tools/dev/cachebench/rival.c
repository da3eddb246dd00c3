/* See rival.h. */
#include "rival.h"

#include "bench.h"

#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

struct rival {
    pid_t process;
    FILE *orders, *answers;
};

struct rival *rival_start(char *command, const uint64_t *requests, size_t count)
{
    struct rival *rival = allocate(1, sizeof *rival);
    posix_spawn_file_actions_t actions;
    int orders[2], answers[2];

    signal(SIGPIPE, SIG_IGN); /* a rival that ends early is reported when it fails to answer */
    check_or_exit(pipe2(orders, O_CLOEXEC) == 0, "cannot make a pipe");
    check_or_exit(pipe2(answers, O_CLOEXEC) == 0, "cannot make a pipe");
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, orders[0], STDIN_FILENO);
    posix_spawn_file_actions_adddup2(&actions, answers[1], STDOUT_FILENO);
    check_or_exit(posix_spawn(&rival->process, "/bin/sh", &actions, NULL,
                              (char *[]){"sh", "-c", command, NULL}, environ) == 0,
                  "cannot start the shell");
    posix_spawn_file_actions_destroy(&actions);
    close(orders[0]);
    close(answers[1]);
    rival->orders = fdopen(orders[1], "w");
    rival->answers = fdopen(answers[0], "r");
    check_or_exit(rival->orders && rival->answers, "out of memory");

    fprintf(rival->orders, "%zu\n", count);
    for (size_t i = 0; i < count; i++)
        fprintf(rival->orders, "%" PRIu64 "\n", requests[i]);
    return rival;
}

double rival_run_round(struct rival *rival, unsigned writes_in_four, size_t threads, unsigned ms)
{
    char line[64];

    fprintf(rival->orders, "%u %zu %u\n", writes_in_four, threads, ms);
    fflush(rival->orders);
    double rate = fgets(line, sizeof line, rival->answers) ? strtod(line, NULL) : 0;
    check_or_exit(rate > 0, "a rival did not answer with a rate");
    return rate;
}

void rival_stop(struct rival *rival)
{
    fclose(rival->orders);
    fclose(rival->answers);
    waitpid(rival->process, NULL, 0);
    free(rival);
}
