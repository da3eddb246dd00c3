#include "pages/copy_filter.h"

#include <string.h>

#include "base/mix.h"
#include "base/units.h"

/* Much longer than a read, since one that spans two extents goes by the first. */
#define EXTENT_BYTES (8 * MIB)

enum {
    LEAST_SAMPLE_SHIFT = 4, /* each sample costs a search of the stack */
    USUAL_ROOM_SAMPLES = 512,
    FEWEST_ROOM_SAMPLES = 32,
    MARGIN_SHARE = 8, /* of the room, for other files: a loop that just overflows never hits */
    /* A clear gain is this share of the hits without a filter, plus this share of the room. */
    GAIN_SHARE_OF_HITS = 8,
    GAIN_SHARE_OF_ROOM = 16
};

void copy_filter_set_room(struct copy_filter *filter, uint64_t room_pages)
{
    unsigned shift = LEAST_SAMPLE_SHIFT;
    while (room_pages >> shift > USUAL_ROOM_SAMPLES)
        shift++;

    lock_take(&filter->lock);
    /* The room never stands still, and another rate of sampling starts the simulation afresh. */
    if (shift > filter->sample_shift + 1 || shift + 1 < filter->sample_shift) {
        filter->sample_shift = shift;
        filter->depth = filter->dropped_partitions = 0;
        memset(filter->hits, 0, sizeof(filter->hits));
    }
    uint64_t samples = room_pages >> filter->sample_shift;
    filter->room_samples = samples < FEWEST_ROOM_SAMPLES ? 0 : samples;
    lock_release(&filter->lock);
}

/* An LRU hits if fewer pages than it holds have entered it since the page's last use. */
static void count_hits(struct copy_filter *filter, unsigned depth)
{
    unsigned newer[COPY_PARTITIONS] = {0}, entered = 0;

    for (unsigned at = 0; at < depth; at++)
        newer[filter->stack[at] % COPY_PARTITIONS]++;
    for (unsigned last = 0; last < COPY_PARTITIONS; last++) {
        unsigned margin = last < COPY_PARTITIONS - 1 ? filter->room_samples / MARGIN_SHARE : 0;
        entered += newer[last];
        filter->hits[last] += filter->stack[depth] % COPY_PARTITIONS <= last &&
                              entered + margin < filter->room_samples;
    }
}

static void choose_partitions(struct copy_filter *filter)
{
    unsigned unfiltered = filter->hits[COPY_PARTITIONS - 1];
    unsigned best =
        unfiltered + unfiltered / GAIN_SHARE_OF_HITS + filter->room_samples / GAIN_SHARE_OF_ROOM;

    filter->dropped_partitions = 0;
    for (unsigned last = 0; last < COPY_PARTITIONS; last++) {
        if (filter->hits[last] > best) {
            best = filter->hits[last];
            filter->dropped_partitions = COPY_PARTITIONS - 1 - last;
        }
    }
}

static void simulate(struct copy_filter *filter, uint32_t fingerprint, unsigned partition)
{
    unsigned depth = 0;

    while (depth < filter->depth && filter->stack[depth] / COPY_PARTITIONS != fingerprint)
        depth++;
    if (depth < filter->depth)
        count_hits(filter, depth);
    else if (filter->depth < COPY_STACK_DEPTH)
        filter->depth++;
    memmove(filter->stack + 1, filter->stack,
            min_u64(depth, COPY_STACK_DEPTH - 1) * sizeof(filter->stack[0]));
    filter->stack[0] = fingerprint * COPY_PARTITIONS + partition;

    /* So a choice that has stopped paying ends within about one turnover of the kernel's cache. */
    if (++filter->samples_since_halving >= filter->room_samples) {
        filter->samples_since_halving = 0;
        for (unsigned last = 0; last < COPY_PARTITIONS; last++)
            filter->hits[last] /= 2;
    }
    choose_partitions(filter);
}

bool copy_filter_keeps(struct copy_filter *filter, uint64_t file_key, unsigned page_shift,
                       uint64_t first_page, unsigned page_count)
{
    uint64_t origin = mix(file_key), extent = (first_page << page_shift) / EXTENT_BYTES;
    unsigned partition = (mix(origin) + extent * GOLDEN_RATIO) / (UINT64_MAX / COPY_PARTITIONS + 1);

    lock_take(&filter->lock);
    for (unsigned i = 0; filter->room_samples > 0 && i < page_count; i++) {
        uint64_t position = origin + (first_page + i) * GOLDEN_RATIO;
        if (position <= UINT64_MAX >> filter->sample_shift)
            simulate(filter, (uint32_t)mix(position) / COPY_PARTITIONS, partition);
    }
    bool keeps = !filter->room_samples || partition < COPY_PARTITIONS - filter->dropped_partitions;
    lock_release(&filter->lock);
    return keeps;
}
