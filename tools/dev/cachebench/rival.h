/*
 * A contender in another process, so that its rounds can alternate with ours. It reads the number
 * of requests and then their keys, one a line. Each further line, "WRITES_IN_FOUR THREADS
 * MILLISECONDS", asks for one round, and is answered with millions of requests a second.
 */
#ifndef CREMA_CACHEBENCH_RIVAL_H
#define CREMA_CACHEBENCH_RIVAL_H

#include <stddef.h>
#include <stdint.h>

struct rival;

/* `command` is run by the shell. */
struct rival *rival_start(char *command, const uint64_t *requests, size_t count);
double rival_run_round(struct rival *rival, unsigned writes_in_four, size_t threads, unsigned ms);
void rival_stop(struct rival *rival);

#endif
