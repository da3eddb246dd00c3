/* Background work: refreshing what ages, fetching ahead, trimming, and open files. */
#ifndef CREMAFS_UPKEEP_UPKEEP_H
#define CREMAFS_UPKEEP_UPKEEP_H

#include "check/checker.h"
#include "predict/allowance.h"
#include "upkeep/scan.h"
#include "upkeep/search.h"

struct upkeep {
    struct tree *tree;
    struct kernel *kernel;
    struct open_files *files;
    struct backing *backing;
    struct resolver *resolver;
    struct counters *counters;
    struct checker *checker;
    struct pools *pools;
    bool may_borrow; /* from `size`, for the metadata of cached files */
    bool may_prefetch;

    /* Guarded by the tree's lock. */
    struct scans scans;
    struct searches searches;
    struct allowances allowances;
    struct list prefetches; /* that are running */
    unsigned prefetch_count;
    uint64_t wasted_files; /* that the scans have been told of */
    pthread_cond_t job_ended;

    struct job trim_job, review_job, reread_job;
    _Atomic uint64_t next_reread_ns; /* UINT64_MAX while the job is queued or running */
    _Atomic uint64_t next_trim_ns;   /* UINT64_MAX while the job is queued or running */
    uint64_t evicted_ns;             /* when a trim last evicted; the job's own */
    atomic_bool is_reviewing;
    bool wants_review; /* the ticking thread's own, as is the next */
    uint64_t reviewed_ns;
};

/* None of these blocks, unless it says so. */

/* refresh.c. Each starts a job, unless one is under way. */
void refresh_node(struct upkeep *upkeep, struct node *node);
/* For a use of what is ageing. */
void refresh_used_node(struct upkeep *upkeep, struct node *node);
/* For a use of a file with a fixed stamp, which relies on the folders above it. */
void refresh_folders(struct upkeep *upkeep, const struct node *node);
void refresh_entry(struct upkeep *upkeep, struct dentry *entry);
/* For a file that is being read, so that its next open can be deferred. */
void refresh_xattrs(struct upkeep *upkeep, struct node *node, struct descriptor *descriptor);
/* The kernel wants it of all but the top's owner, on the way to any file. */
void refresh_top_acl(struct upkeep *upkeep);
/* Takes over the reference. */
void refresh_descriptor(struct upkeep *upkeep, struct handle *handle);
/* Returns a reference to an attribute that has not expired, or NULL. Counts as a hit or a miss. */
struct attribute *use_attribute(struct upkeep *upkeep, const struct caller *caller,
                                uint64_t node_id, enum attribute_kind kind, const char *name);

/* prefetch.c. The first three tell of a program's access: a miss, or the use of a guess. */
void prefetch_note_name(struct upkeep *upkeep, const struct caller *caller, struct node *folder,
                        const char *name, enum name_guess guess);
void prefetch_note_open(struct upkeep *upkeep, const struct caller *caller, struct node *node,
                        bool was_guessed);
void prefetch_note_opendir(struct upkeep *upkeep, const struct caller *caller, struct node *folder);
/* The folder's listing has answered that a name is missing. One in demand is renewed in time. */
void prefetch_note_missing(struct upkeep *upkeep, const struct caller *caller, struct node *folder);
/* An open file is due for a check. Returns whether a listing of its folder will see to that. */
bool prefetch_note_check(struct upkeep *upkeep, const struct caller *opener, struct node *node);
/* Blocks while the name is being looked up ahead of a search. Returns whether it was. */
bool prefetch_await_search(struct upkeep *upkeep, const struct node *folder, const char *name);
/* Starts the guesses that were waiting for a listing, or for room. */
void prefetch_resume(struct upkeep *upkeep);
/* Blocks. NFS would hide a name rather than remove it while a guess or a refresh holds its file. */
void upkeep_await_name(struct upkeep *upkeep, const struct node *folder, const char *name);

/* trim.c. Starts a trim when meta_size is nearly spent. Cheap otherwise. */
void trim_if_needed(struct upkeep *upkeep);
/* Sets how much of `size` the metadata of cached files takes. */
void trim_review_budget(struct upkeep *upkeep);

/* reread.c. Starts on the pages that wait to be read again, if their share of time allows. */
void reread_if_due(struct upkeep *upkeep, uint64_t now_ns);

/* open_files.c */
void review_open_files(struct upkeep *upkeep, uint64_t now_ns, bool is_timed);

/* tick.c. All that is due by time, and the backing's mount. */
void upkeep_tick(struct upkeep *upkeep, bool mounts_changed, bool is_timed);

#endif
