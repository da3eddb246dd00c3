/* unpin and evict. The daemon knows what it holds below a folder, so as a rule none is walked. */
#include <stdio.h>

#include "format.h"
#include "survey.h"

static int unpin(struct target *target, struct last_folder *dirfds)
{
    return target_ask(target, dirfds, CONTROL_UNPIN);
}

static int evict(struct target *target, struct last_folder *dirfds)
{
    return target_ask(target, dirfds, CONTROL_EVICT);
}

/* Repeats count too: what one name has dropped, another no longer reports. */
static void add_answers(const struct survey *survey, struct residency_counts *dropped)
{
    for (size_t i = 0; i < survey->count; i++)
        if (!survey->targets[i]->has_failed)
            residency_add(dropped, &survey->targets[i]->residency);
}

static void drop(struct survey *survey, int (*visit)(struct target *, struct last_folder *),
                 struct residency_counts *dropped)
{
    survey_add_request(survey);
    survey_run(survey);
    survey_visit(survey, visit);
    add_answers(survey, dropped);
}

bool run_unpin(const struct request *request)
{
    struct survey survey = {.request = request, .keeps_folders = true};
    struct residency_counts dropped = {0};

    drop(&survey, unpin, &dropped);
    if (survey_is_worth_reporting(&survey))
        printf("Unpinned %s.\n", SIZE(dropped.pinned_bytes));
    survey_free(&survey);
    return !survey.has_failed;
}

/* A lower tier may hold files whose nodes the daemon has dropped. Only a walk finds those. */
static void evict_from_tiers(struct survey *named, struct residency_counts *dropped)
{
    struct survey found = {.request = named->request};

    for (size_t i = 0; i < named->count; i++)
        if (named->targets[i]->kind == TARGET_FOLDER &&
            named->targets[i]->flags & CONTROL_WANTS_WALK)
            survey_add_path(&found, named->targets[i]->path);
    if (found.all_count > 0) {
        survey_run(&found);
        survey_visit(&found, evict);
        add_answers(&found, dropped);
        survey_visit(named, evict); /* the listings that the walk brought */
    }
    if (found.has_failed)
        named->has_failed = true;
    survey_free(&found);
}

bool run_evict(const struct request *request)
{
    struct survey survey = {.request = request, .keeps_folders = true};
    struct residency_counts dropped = {0};

    drop(&survey, evict, &dropped);
    evict_from_tiers(&survey, &dropped);
    if (survey_is_worth_reporting(&survey)) {
        printf("Evicted %s from memory", SIZE(dropped.resident_bytes));
        if (dropped.disk_bytes > 0)
            printf(", and %s from disk", SIZE(dropped.disk_bytes));
        puts(".");
    }
    survey_free(&survey);
    return !survey.has_failed;
}
