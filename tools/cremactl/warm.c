/* warm and pin: find the files, see whether they fit, and load them. */
#include <errno.h>
#include <signal.h>

#include "base/clock.h"
#include "console.h"
#include "format.h"
#include "load.h"
#include "metrics.h"

/* What the files of one mount need, in whole pages, and what that mount has for them. */
struct fit {
    uint64_t needed_bytes, memory_bytes, disk_bytes;
};

static struct survey *interruptible_survey;
static volatile sig_atomic_t caught_signal;

/* Returns false if the files need nothing of this mount, or its stats are out of reach. */
static bool measure_fit(const struct survey *survey, const struct mount *mount, struct fit *fit)
{
    json_t *metrics;

    if (!mount->is_cremafs || metrics_read(mount, &metrics) < 0)
        return false;
    uint64_t page_bytes = max_u64(metric(metrics, "page_size_bytes"), 1);
    uint64_t capacity = metric(metrics, "capacity_bytes");
    uint64_t pinned = metric(metrics, "pinned_bytes");

    *fit = (struct fit){
        .memory_bytes = capacity - min_u64(pinned, capacity),
        .disk_bytes = metric(metrics, "disk_capacity_bytes"),
    };
    json_decref(metrics);
    for (size_t i = 0; i < survey->count; i++) {
        const struct target *file = survey->targets[i];
        uint64_t unpinned = file->residency.size_bytes - file->residency.pinned_bytes;
        if (file->mount == mount && !file->is_repeat && !file->has_failed)
            fit->needed_bytes += (unpinned + page_bytes - 1) / page_bytes * page_bytes;
    }
    return fit->needed_bytes > 0;
}

/* Returns whether all fits in memory. */
static bool warn_of_overflow(const struct survey *survey)
{
    bool all_fits = true;
    struct fit fit;

    for (const struct mount *mount = mounts_known(); mount; mount = mount->next) {
        if (!measure_fit(survey, mount, &fit) || fit.needed_bytes <= fit.memory_bytes)
            continue;
        all_fits = false;
        if (fit.disk_bytes == 0)
            complain("warning: %s cannot fit in %s, which has room for %s; only a part will stay",
                     SIZE(fit.needed_bytes), mount->top, SIZE(fit.memory_bytes));
        else if (fit.needed_bytes > fit.disk_bytes) /* which gets a copy of what memory has too */
            complain("warning: %s cannot fit in %s, which has room for %s in memory and %s on "
                     "disk; only a part will stay",
                     SIZE(fit.needed_bytes), mount->top, SIZE(fit.memory_bytes),
                     SIZE(fit.disk_bytes));
    }
    return all_fits;
}

/* Reserving evicts other pages, so check first that the whole pin fits. */
static bool pins_fit(const struct survey *survey)
{
    struct fit fit;

    for (const struct mount *mount = mounts_known(); mount; mount = mount->next)
        if (measure_fit(survey, mount, &fit) && fit.needed_bytes > fit.memory_bytes)
            return complain("cannot pin %s: the budget of %s has room for %s of pins",
                            SIZE(fit.needed_bytes), mount->top, SIZE(fit.memory_bytes));
    return true;
}

static void find_files(struct survey *survey)
{
    uint64_t uncached_count = 0;

    survey_add_request(survey);
    survey_run(survey);
    for (size_t i = 0; i < survey->count; i++) {
        if (survey->targets[i]->flags & CONTROL_IS_UNCACHED) {
            survey->targets[i]->has_failed = true;
            uncached_count++;
        }
    }
    if (uncached_count > 0)
        complain("warning: left out %s that a rule keeps uncached", FILES(uncached_count));
}

static void report(const struct survey *survey, const char *verb, uint64_t started_ns)
{
    struct residency_counts total = survey_total(survey);

    printf("%s %s, %s, in %s.\n", verb, FILES(total.file_count), SIZE(total.size_bytes),
           TIME(clock_now_ns() - started_ns));
}

static int ask_status(struct target *file, struct last_folder *dirfds)
{
    return target_ask(file, dirfds, CONTROL_STATUS);
}

static void report_what_stayed(struct survey *survey)
{
    survey_visit(survey, ask_status);
    struct residency_counts total = survey_total(survey);

    printf("%s (%s) is in memory", SIZE(total.resident_bytes),
           PERCENT(total.resident_bytes, total.size_bytes));
    if (total.disk_bytes > 0)
        printf(", and %s (%s) on disk", SIZE(total.disk_bytes),
               PERCENT(total.disk_bytes, total.size_bytes));
    puts(".");
}

bool run_warm(const struct request *request)
{
    struct survey survey = {.request = request};
    uint64_t started_ns = clock_now_ns();

    find_files(&survey);
    bool all_fits = survey.is_stopped || warn_of_overflow(&survey);
    load_files(&survey);
    if (survey_is_worth_reporting(&survey)) {
        report(&survey, "Warmed", started_ns);
        if (!all_fits)
            report_what_stayed(&survey);
    }
    survey_free(&survey);
    return !survey.has_failed;
}

static int reserve(struct target *file, struct last_folder *dirfds)
{
    bool was_pinned = file->flags & CONTROL_IS_PINNED;
    int error = target_ask(file, dirfds, CONTROL_PIN);

    file->is_newly_pinned = !error && !was_pinned;
    return error == -ENOSPC ? -EBUDGET : error;
}

static int undo_pin(struct target *file, struct last_folder *dirfds)
{
    int error = file->is_newly_pinned ? target_ask(file, dirfds, CONTROL_UNPIN) : 0;

    if (!error || error == -ENOENT)
        file->is_newly_pinned = false;
    return error == -ENOENT ? 0 : error;
}

/* Returns the number of pins that could not be taken back. */
static size_t undo_all_pins(struct survey *survey)
{
    size_t left_count = 0;

    survey->is_stopped = survey->stops_at_failure = false;
    for (size_t i = 0; i < survey->count; i++)
        survey->targets[i]->has_failed = false;
    survey_visit(survey, undo_pin);
    for (size_t i = 0; i < survey->count; i++)
        left_count += survey->targets[i]->is_newly_pinned;
    return left_count;
}

static void stop_pinning(int signal_number)
{
    caught_signal = signal_number;
    interruptible_survey->has_failed = interruptible_survey->is_stopped = true;
}

/* A handler lasts for one signal, so a second one ends even a hung call. */
static void handle_signals(void (*handler)(int))
{
    static const int signals[] = {SIGINT, SIGTERM, SIGHUP};
    struct sigaction action = {.sa_handler = handler, .sa_flags = SA_RESETHAND | SA_RESTART};
    struct sigaction old;

    for (size_t i = 0; i < COUNT_OF(signals); i++)
        if (sigaction(signals[i], NULL, &old) == 0 && old.sa_handler != SIG_IGN)
            sigaction(signals[i], &action, NULL);
}

static void reserve_and_load(struct survey *survey)
{
    survey->stops_at_failure = true;
    interruptible_survey = survey;
    handle_signals(stop_pinning);
    survey_visit(survey, reserve);
    load_files(survey);
    handle_signals(SIG_DFL);
    interruptible_survey = NULL;
}

bool run_pin(const struct request *request)
{
    struct survey survey = {.request = request};
    uint64_t started_ns = clock_now_ns();

    find_files(&survey);
    if (!survey.has_failed && pins_fit(&survey))
        reserve_and_load(&survey);
    else
        survey.has_failed = true;

    size_t left_count = survey.has_failed ? undo_all_pins(&survey) : 0;
    if (left_count > 0)
        complain("the pins of %s could not be taken back", FILES(left_count));
    else if (survey.has_failed)
        complain("nothing was pinned");
    else if (!request->is_quiet)
        report(&survey, "Pinned", started_ns);
    survey_free(&survey);
    if (caught_signal)
        raise(caught_signal);
    return !survey.has_failed;
}
