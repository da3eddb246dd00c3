#include "pages/copy_filter.h"

#include <stdlib.h>
#include <string.h>

#include "base/lock.h"
#include "base/mix.h"
#include "base/units.h"
#include "pages/hot_extents.h"

/* Much longer than a read, since one that spans two extents goes by the first. */
#define EXTENT_BYTES (8 * MIB)

enum {
    HASH_CLASSES = 32,
    PARTITIONS = 2 * HASH_CLASSES,   /* the hot ones, then the others */
    ALL_PARTITIONS = PARTITIONS - 1, /* as the last one that is kept */
    STACK_DEPTH = 4096,              /* samples; 4 to 32 times the room */
    LEAST_SAMPLE_SHIFT = 4,          /* each sample costs a search of the stack */
    USUAL_ROOM_SAMPLES = 512,
    FEWEST_ROOM_SAMPLES = 32,
    MARGIN_SHARE = 16, /* of the room, for other files: a loop that just overflows never hits */
    /* A clear gain is this share of the present choice's hits, plus this share of the room. */
    GAIN_SHARE_OF_HITS = 16,
    GAIN_SHARE_OF_ROOM = 32
};

struct copy_filter {
    unsigned page_shift;
    _Atomic uint64_t dropped_pages;
    struct lock lock; /* guards the rest; only the locks of `hot`'s own cache come after it */
    struct hot_extents *hot;
    unsigned sample_shift; /* one page in 2^this is sampled */
    unsigned room_samples; /* what the kernel can hold; 0 if that is unknown or next to nothing */
    unsigned last_kept;    /* partition */
    unsigned depth, samples_since_halving;
    unsigned hits[PARTITIONS];   /* had this been the last partition kept */
    uint32_t stack[STACK_DEPTH]; /* a fingerprint and a partition each; the latest first */
};

struct copy_filter *copy_filter_create(unsigned page_shift, uint64_t seed)
{
    struct copy_filter *filter = calloc(1, sizeof(*filter));
    if (!filter || !(filter->hot = hot_extents_create(seed))) {
        free(filter);
        return NULL;
    }
    filter->page_shift = page_shift;
    filter->last_kept = ALL_PARTITIONS;
    return filter;
}

void copy_filter_destroy(struct copy_filter *filter)
{
    if (filter)
        hot_extents_destroy(filter->hot);
    free(filter);
}

void copy_filter_set_room(struct copy_filter *filter, uint64_t room_pages)
{
    unsigned shift = LEAST_SAMPLE_SHIFT;
    while (room_pages >> shift > USUAL_ROOM_SAMPLES)
        shift++;

    lock_take(&filter->lock);
    /* The room never stands still, and another rate of sampling starts the simulation afresh. */
    if (shift > filter->sample_shift + 1 || shift + 1 < filter->sample_shift) {
        filter->sample_shift = shift;
        filter->depth = 0;
        filter->last_kept = ALL_PARTITIONS;
        memset(filter->hits, 0, sizeof(filter->hits));
    }
    uint64_t samples = room_pages >> filter->sample_shift;
    filter->room_samples = samples < FEWEST_ROOM_SAMPLES ? 0 : samples;
    hot_extents_resize(filter->hot, room_pages - room_pages / MARGIN_SHARE);
    lock_release(&filter->lock);
}

/* An LRU hits if fewer pages than it holds have entered it since the page's last use. */
static void count_hits(struct copy_filter *filter, unsigned depth)
{
    unsigned newer[PARTITIONS] = {0}, entered = 0;

    for (unsigned at = 0; at < depth; at++)
        newer[filter->stack[at] % PARTITIONS]++;
    for (unsigned last = 0; last < PARTITIONS; last++) {
        unsigned margin = last < ALL_PARTITIONS ? filter->room_samples / MARGIN_SHARE : 0;
        entered += newer[last];
        filter->hits[last] +=
            filter->stack[depth] % PARTITIONS <= last && entered + margin < filter->room_samples;
    }
}

static bool is_clear_gain(const struct copy_filter *filter, unsigned hits, unsigned present_hits)
{
    return hits > present_hits + present_hits / GAIN_SHARE_OF_HITS +
                      filter->room_samples / GAIN_SHARE_OF_ROOM;
}

/* A filter pays only if it is on before a scan begins, so a tie does not turn it off. */
static void choose_partitions(struct copy_filter *filter)
{
    unsigned best = 0, unfiltered_hits = filter->hits[ALL_PARTITIONS];

    for (unsigned last = 1; last < ALL_PARTITIONS; last++)
        if (filter->hits[last] >= filter->hits[best])
            best = last;
    unsigned hits = filter->hits[best];
    bool filters = filter->last_kept == ALL_PARTITIONS
                       ? is_clear_gain(filter, hits, unfiltered_hits)
                       : hits > 0 && !is_clear_gain(filter, unfiltered_hits, hits);
    filter->last_kept = filters ? best : ALL_PARTITIONS;
}

static void simulate(struct copy_filter *filter, uint32_t fingerprint, unsigned partition)
{
    unsigned depth = 0;

    while (depth < filter->depth && filter->stack[depth] / PARTITIONS != fingerprint)
        depth++;
    if (depth < filter->depth)
        count_hits(filter, depth);
    else if (filter->depth < STACK_DEPTH)
        filter->depth++;
    memmove(filter->stack + 1, filter->stack,
            min_u64(depth, STACK_DEPTH - 1) * sizeof(filter->stack[0]));
    filter->stack[0] = fingerprint * PARTITIONS + partition;

    /* So a better choice takes over within about one turnover of the kernel's cache. */
    if (++filter->samples_since_halving >= filter->room_samples) {
        filter->samples_since_halving = 0;
        for (unsigned last = 0; last < PARTITIONS; last++)
            filter->hits[last] /= 2;
    }
    choose_partitions(filter);
}

static unsigned partition_of(struct copy_filter *filter, struct copy_read read)
{
    uint64_t extent_pages = EXTENT_BYTES >> filter->page_shift;
    uint64_t index = read.first_page / extent_pages;
    struct file_extent extent = {
        .key = mix(mix(read.file_key)) + index * GOLDEN_RATIO,
        .page_count = min_u64(extent_pages, read.file_pages - index * extent_pages),
    };
    bool is_hot = hot_extents_note(filter->hot, extent, read.first_page, read.page_count);

    return (is_hot ? 0 : HASH_CLASSES) + extent.key / (UINT64_MAX / HASH_CLASSES + 1);
}

static bool note_read(struct copy_filter *filter, struct copy_read read)
{
    uint64_t origin = mix(read.file_key);
    unsigned partition = partition_of(filter, read);

    for (unsigned i = 0; i < read.page_count; i++) {
        uint64_t position = origin + (read.first_page + i) * GOLDEN_RATIO;
        if (position <= UINT64_MAX >> filter->sample_shift)
            simulate(filter, (uint32_t)mix(position) / PARTITIONS, partition);
    }
    return partition <= filter->last_kept;
}

bool copy_filter_keeps(struct copy_filter *filter, struct copy_read read)
{
    lock_take(&filter->lock);
    bool keeps = filter->room_samples == 0 || note_read(filter, read);
    lock_release(&filter->lock);
    if (!keeps)
        filter->dropped_pages += read.page_count;
    return keeps;
}

uint64_t copy_filter_dropped_pages(const struct copy_filter *filter)
{
    return filter->dropped_pages;
}
