/*
 * Pages and the arena that they come from.
 *
 * Memory is taken in chunks of one huge page, and a chunk goes back to the system once it is empty.
 * Free frames are always used before a new chunk, so the arena is no larger than its peak use and a
 * few spare chunks. Threads fault those in ahead of need: it takes as long as a backing read, and
 * every read that met an untouched chunk would clear a huge page of its own.
 */
#ifndef CREMAFS_PAGES_PAGE_H
#define CREMAFS_PAGES_PAGE_H

#include <sys/uio.h>

#include "base/lock.h"
#include "base/workers.h"
#include "pages/space.h"

/* What becomes of a page when its fill is done. */
enum page_fate {
    PAGE_SPECULATIVE, /* read ahead: it waits in the fill for a reader */
    PAGE_HELD,        /* it was read, and waits in the fill for the rest */
    PAGE_WANTED,      /* it enters the cache */
    PAGE_SUPERSEDED,  /* it serves the readers who already wait, and no others */
    PAGE_RELEASED,    /* no page: a free frame whose memory went back to the system */
};

struct page {
    struct list link; /* among its file's pages, by the residency lock; or its chunk's free ones */
    struct page_set *set; /* may be gone, unless the page is listed */
    uint64_t index;
    _Atomic uint64_t loaded_ns; /* or when it was last found unchanged: see reread.h */
    atomic_uint references;
    uint16_t frame;
    /* Guarded by the file's lock. */
    uint8_t fate : 7;
    bool is_sampled : 1; /* so the kernel lacks it by our doing */
    uint8_t : 0;         /* keeps the two locks' bits in bytes of their own */
    /* Guarded by the store's residency lock. */
    bool was_removed : 1; /* from the cache */
    bool is_racy : 1;
};

struct arena {
    unsigned page_shift;
    struct space space;
    struct workers *prefaulters;
    struct lock lock; /* guards the rest, and the chunks */
    struct list partly_used, empty;
    unsigned empty_count, ordered_count;
    atomic_uint spare_count;      /* read without the lock */
    unsigned least_empty_count;   /* since the last tick */
    _Atomic uint64_t held_frames; /* whose memory we have, in use or not; read without the lock */
    _Atomic uint64_t used_ns;     /* the latest loaded_ns of a new page; read without the lock */
};

void arena_init(struct arena *arena, unsigned page_shift, struct workers *prefaulters);
/* It does at first. */
void arena_keep_spares(struct arena *arena, bool keeps);
/* Gives back the empty chunks, but for the spare ones. */
void arena_trim(struct arena *arena);
/* The same, but for those that were needed since the last tick, and so may be needed again. */
void arena_tick(struct arena *arena);
/*
 * After a shrink, the pages that stay are strewn over all chunks. This gives back free frames among
 * them, from `chunk_limit` chunks at most, while more than `kept_frames` are held.
 */
void arena_thin(struct arena *arena, uint64_t kept_frames, uint64_t chunk_limit);
/* Every page must have been put. */
void arena_free(struct arena *arena);

/*
 * At a restart, a chunk's pages are in use before its bytes have come from the old daemon. Whoever
 * needs them first calls `fetch`, which may be called again and must not take the arena's lock.
 */
struct chunk_source {
    void (*fetch)(struct chunk_source *source, char *memory);
};

/* Returns NULL without memory. The source must outlive the arena. */
struct chunk *arena_expect_chunk(struct arena *arena, struct chunk_source *source);
/* Gives a reference to the page at this offset. */
struct page *chunk_claim_page(struct chunk *chunk, size_t offset);
/* Fetches it if nobody has. Gives back its free frames if more than `kept_frames` are held. */
void chunk_complete(struct chunk *chunk, uint64_t kept_frames);

/* Makes pages in a row, each with one reference and any content. Returns how many it could. */
unsigned pages_create(struct arena *arena, struct page_set *set, uint64_t first_index,
                      uint64_t loaded_ns, struct page **pages, unsigned count);
char *page_data(const struct page *page);
/* Adds bytes of a page to `count` parts, and returns their new number. */
int page_add_part(const struct page *page, size_t offset, size_t bytes, struct iovec *parts,
                  int count);
/* Both accept NULL. */
struct page *page_get(struct page *page);
void page_put(struct page *page);

#endif
