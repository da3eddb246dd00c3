/* One read of a file, from the cache or through fills. */
#ifndef CREMAFS_PAGES_FILE_READ_H
#define CREMAFS_PAGES_FILE_READ_H

#include "pages/pages.h"

struct page;

struct page_range {
    uint64_t file_id, first_page, end_page;
};

struct read {
    struct file *file;
    struct reader *reader;
    uint64_t offset;
    size_t size;
    bool is_for_kernel_cache;
    bool skips_shrunk_end; /* read_lookup misses at the end of a file that has shrunk */

    /* For read_fetch. */
    struct descriptor *source;
    void (*done)(struct read *read);
    int error;
    bool wants_retry; /* the caller should check the file, then call read_fetch once more */
    bool wants_probe; /* nothing has been done: the caller should call read_probe_and_fetch */

    /* The pages layer's own. */
    size_t length;
    uint64_t first_page;
    unsigned page_count, awaited_fills;
    bool is_retry, is_warming, is_probed;
    void (*start)(struct read *read); /* see transit.h, as for the next two */
    uint32_t transit_weight, transit_tick;
    struct list queue_link;
    struct page *pages[MAX_REQUEST_PAGES];
};

void read_init(struct read *read, struct file *file, struct reader *reader, uint64_t offset,
               size_t size);
/* Returns true if the cache holds every page. Otherwise it leaves no trace: call read_fetch. */
bool read_lookup(struct read *read);
/* Never blocks. Calls `done` once, on this thread or another. */
void read_fetch(struct read *read);
/* The same, once a read of one byte has shown that the file does not hang. It blocks for that. */
void read_probe_and_fetch(struct read *read);
/* Points at the bytes that were read. Returns the number of parts, MAX_REQUEST_PAGES at most. */
int read_parts(const struct read *read, struct iovec *parts);
/* Lets go of the pages, after a successful read_lookup and after a `done` that wants no probe. */
void read_release(struct read *read);

#endif
