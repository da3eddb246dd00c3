/* Turns the paths of a command into targets, with many calls at once, since each may be slow. */
#ifndef CREMACTL_SURVEY_H
#define CREMACTL_SURVEY_H

#include <pthread.h>
#include <stdatomic.h>

#include "commands.h"
#include "target.h"

/* Start with only the first group set. */
struct survey {
    const struct request *request;
    bool keeps_folders; /* a named folder is a target as it is, and nothing is asked of any */
    bool outlasts_refusal, stops_at_failure;

    /* Once it has run, the first `count` are what was found, by path. */
    struct target **targets;
    size_t count;
    atomic_bool has_failed; /* for some path; the others go on */
    atomic_bool is_stopped; /* no more work is begun */

    size_t all_count, room; /* with the walked folders, whose paths the files refer to */
};

/* Adds the request's operands and its list. */
void survey_add_request(struct survey *survey);
void survey_add_path(struct survey *survey, const char *path);
/* Walks folders, past symlinks and other mounts, and gets each regular file's status. */
void survey_run(struct survey *survey);
void survey_free(struct survey *survey);

/* Complains once for each target. */
void survey_fail(struct survey *survey, struct target *target, int error);
/* Calls `visit` on each target that has not failed, from many threads, and fails it on an error. */
void survey_visit(struct survey *survey,
                  int (*visit)(struct target *target, struct last_folder *dirfds));
/* Over the targets that have not failed, with each file once however many names it has. */
struct residency_counts survey_total(const struct survey *survey);
/* Not with --quiet, nor when there were only failures. */
bool survey_is_worth_reporting(const struct survey *survey);

#endif
