#include "kernel/sampling.h"

#include <stdlib.h>

#include "pages/file_loan.h"

/* So that the reader has copied a page, perhaps in several small reads, before it goes again. */
#define REARM_DELAY_NS (500 * MICROSECOND_NS)
/* The kernel may have read this far ahead of a program. */
#define KERNEL_READAHEAD_BYTES (256 * KIB)
#define RANDOM_SEED 0x9e3779b97f4a7c15 /* fixed, so that the same work draws the same pages */
#define KEPT_PER_TICK 0.99
#define TOLERATED_ERROR 0.004 /* of the hit ratio, as a standard deviation */

enum {
    PAGES_PER_SAMPLE = 16,
    /* Drops and reads of sampled pages, before the stride doubles. Each holds a reader up. */
    EVENTS_PER_TICK = 32,
    AMPLE_EVENTS_PER_TICK = 6,
    SHORTEST_STRIDE = 8,
    PRECISION = 256,      /* no stride need be shorter than this share of all pages counted, */
    COARSEST_FLOOR = 256, /* or than this many pages */
    JITTER_STEPS = 1024,
    FIRST_READAHEAD_PAGES = 32, /* the kernel's, after a small read at the start of a file */
    RARE_WEIGHT = 4 * FIRST_READAHEAD_PAGES,
    SLOWEST_REDRAW_TICKS = 128,
    REFILL_PAGES = 2 * PAGES_PER_SAMPLE
};

enum sample_state {
    NOT_SAMPLED,
    TO_DROP,
    BEING_DROPPED,
    ARMED,  /* its next read counts */
    ABSENT, /* the kernel lacked it anyway, so we see and count its next read like any other */
};

/* Guarded by the kernel's lock. */
struct sample {
    struct page_cache *cache;
    unsigned references; /* the file's, and each thread's that is arming it */
    unsigned draw_count;
    bool has_job;
    struct job job;
    bool began_at_open;
    uint64_t asked_pages;   /* since the draw, other than sampled ones */
    uint64_t readahead_end; /* of the last read of several pages, since the open */
    struct sampled_page {
        uint64_t index, weight;
        enum sample_state state;
    } pages[PAGES_PER_SAMPLE];
};

#define for_each_page(page, sample)                      \
    for (struct sampled_page * (page) = (sample)->pages; \
         (page) < (sample)->pages + PAGES_PER_SAMPLE; (page)++)

/* Xorshift64. */
static uint64_t random_below(struct kernel_sampler *sampler, uint64_t limit)
{
    sampler->random_state ^= sampler->random_state << 13;
    sampler->random_state ^= sampler->random_state >> 7;
    sampler->random_state ^= sampler->random_state << 17;
    return sampler->random_state % limit;
}

void sampling_init(struct kernel *kernel)
{
    kernel->sampler = (struct kernel_sampler){.first_pages.stride_pages = SHORTEST_STRIDE,
                                              .other_pages.stride_pages = SHORTEST_STRIDE,
                                              .random_state = RANDOM_SEED};
}

static uint64_t page_bytes_of(const struct page_cache *cache)
{
    return store_config(cache->kernel->store)->page_bytes;
}

/* The place within the stride is scaled too, so that no page gets a better chance by it. */
static void set_stride(struct stratum *stratum, uint64_t stride_pages)
{
    stratum->passed_pages = (uint64_t)((double)stratum->passed_pages * (double)stride_pages /
                                       (double)stratum->stride_pages);
    stratum->stride_pages = stride_pages;
}

static unsigned events_per_tick(const struct stratum *stratum)
{
    return stratum->stride_pages < stratum->ample_stride_pages ? AMPLE_EVENTS_PER_TICK
                                                               : EVENTS_PER_TICK;
}

/*
 * N pages, counted at a stride that has grown to S, have a variance of about N * S / 2. The error
 * of the hit ratio is their relative error times the share of misses.
 */
static uint64_t ample_stride(double counted_pages, double missed_pages)
{
    double relative_error = TOLERATED_ERROR * counted_pages / (missed_pages + 1);
    double stride_pages = 2 * counted_pages * relative_error * relative_error;
    return stride_pages < UINT32_MAX ? (uint64_t)stride_pages : UINT32_MAX;
}

static void count_event(struct stratum *stratum)
{
    if (++stratum->event_count % events_per_tick(stratum) == 0 &&
        stratum->stride_pages < UINT32_MAX)
        set_stride(stratum, 2 * stratum->stride_pages);
}

static void relax(struct stratum *stratum, uint64_t shortest_stride)
{
    bool has_time = stratum->event_count < events_per_tick(stratum) / 3;
    set_stride(stratum, max_u64(shortest_stride, stratum->stride_pages / (has_time ? 2 : 1)));
    stratum->event_count = 0;
}

static double fade(struct recent_pages *pages, uint64_t total)
{
    pages->count = KEPT_PER_TICK * pages->count + (double)(total - pages->total);
    pages->total = total;
    return pages->count;
}

void sampling_tick(struct kernel *kernel, uint64_t counted_pages, uint64_t missed_pages)
{
    struct kernel_sampler *sampler = &kernel->sampler;
    uint64_t floor = max_u64(SHORTEST_STRIDE, min_u64(counted_pages / PRECISION, COARSEST_FLOOR));

    lock_take(&kernel->lock);
    /* The ratio is read both since the start and for the last seconds. */
    sampler->first_pages.ample_stride_pages = sampler->other_pages.ample_stride_pages = min_u64(
        ample_stride((double)counted_pages, (double)missed_pages),
        ample_stride(fade(&sampler->counted, counted_pages), fade(&sampler->missed, missed_pages)));
    relax(&sampler->first_pages, floor);
    relax(&sampler->other_pages, floor);
    /* Pages that nobody reads stay armed, so idle files are drawn from less and less often. */
    unsigned ticks = ++sampler->idle_ticks;
    sampler->is_redraw_due = (ticks & (ticks - 1)) == 0 || ticks % SLOWEST_REDRAW_TICKS == 0;
    lock_release(&kernel->lock);
}

static struct stratum *stratum_of(struct kernel_sampler *sampler, uint64_t index)
{
    return index == 0 ? &sampler->first_pages : &sampler->other_pages;
}

/*
 * Systematic sampling: the pages of all files in turn pass by, and about every stride-th is taken.
 * So whole passes are counted nearly exactly, however unevenly they fall on the files. Returns how
 * many of this range it has put into `chosen`.
 */
static unsigned choose_pages(struct kernel_sampler *sampler, uint64_t first_page,
                             uint64_t page_count, struct sampled_page *chosen, unsigned most)
{
    struct stratum *stratum = stratum_of(sampler, first_page);
    uint64_t stride_pages = stratum->stride_pages;
    unsigned count = 0;

    if (page_count >= PAGES_PER_SAMPLE / 2 * stride_pages) {
        for (unsigned wanted = min_u64(most, page_count / stride_pages); count < wanted; count++)
            chosen[count].weight = (page_count + count) / wanted;
    } else {
        stratum->passed_pages += page_count;
        for (; count < min_u64(most, page_count); count++) {
            /* From half a stride to one and a half, or files in a loop could keep step with it. */
            chosen[count].weight =
                stride_pages * (JITTER_STEPS / 2 + stratum->jitter) / JITTER_STEPS;
            if (stratum->passed_pages < chosen[count].weight)
                break;
            stratum->passed_pages -= chosen[count].weight;
            stratum->jitter = random_below(sampler, JITTER_STEPS);
        }
    }
    for (unsigned i = 0; i < count; i++) {
        uint64_t start = i * page_count / count, end = (i + 1) * page_count / count;
        chosen[i].index = first_page + start + random_below(sampler, end - start);
        count_event(stratum);
    }
    return count;
}

static void sample_put(struct sample *sample)
{
    if (sample && --sample->references == 0)
        free(sample);
}

static void forget_pages(struct sample *sample)
{
    sample->draw_count++;
    sample->asked_pages = 0;
    for_each_page (page, sample)
        page->state = NOT_SAMPLED;
}

/* Returns whether there are pages to drop. */
static bool draw(struct page_cache *cache, bool is_open)
{
    struct kernel_sampler *sampler = &cache->kernel->sampler;
    uint64_t file_pages =
        (file_size(cache->file) + page_bytes_of(cache) - 1) / page_bytes_of(cache);
    struct sampled_page chosen[PAGES_PER_SAMPLE];
    struct sample *sample = cache->sample;

    assert_held(&cache->kernel->lock);
    unsigned count =
        file_pages > 1 ? choose_pages(sampler, 1, file_pages - 1, chosen, PAGES_PER_SAMPLE - 1) : 0;
    /* A miss on the first page would read the other one ahead, which would count as many hits. */
    if (count > 0 && chosen[0].index < FIRST_READAHEAD_PAGES && chosen[0].weight >= RARE_WEIGHT)
        sampler->first_pages.passed_pages++; /* its turn comes at the next draw */
    else if (file_pages > 0)
        count += choose_pages(sampler, 0, 1, chosen + count, 1);
    if (!sample && count > 0 && (sample = malloc(sizeof(*sample)))) {
        *sample = (struct sample){.cache = cache, .references = 1};
        cache->sample = sample;
    }
    if (!sample)
        return false;
    forget_pages(sample);
    sample->began_at_open = is_open;
    if (is_open)
        sample->readahead_end = 0;
    bool is_empty = cache->given_bytes == 0 || cache->is_stale;
    for (unsigned i = 0; i < count; i++) {
        sample->pages[i] = chosen[i];
        sample->pages[i].state = is_empty ? ABSENT : TO_DROP;
    }
    return count > 0 && !is_empty;
}

/* The first use of a page that the kernel read ahead was counted when it was asked of us. */
static bool may_be_read_ahead(const struct sample *sample, uint64_t index)
{
    uint64_t offset = index * page_bytes_of(sample->cache);
    return offset < sample->readahead_end &&
           sample->readahead_end - offset <= KERNEL_READAHEAD_BYTES;
}

/* Releases the kernel's lock meanwhile. */
static void drop_page(struct sample *sample, struct sampled_page *page)
{
    struct page_cache *cache = sample->cache;
    uint64_t index = page->index, page_bytes = page_bytes_of(cache);
    unsigned draw_count = sample->draw_count;

    page->state = BEING_DROPPED;
    lock_release(&cache->kernel->lock);
    char start[MIN_PAGE_BYTES];
    size_t size =
        retrieve(&cache->kernel->retrievals, cache->kernel->connection.fd, cache->node->id,
                 index * page_bytes, (struct iovec){start, sizeof(start)});
    enum kernel_page found = file_sample_page(cache->file, index, start, size);
    lock_take(&cache->kernel->lock);
    if (sample->draw_count != draw_count)
        return;
    if (found == KERNEL_PAGE_NEEDED) {
        page->state = NOT_SAMPLED;
        return;
    }
    page->state = found == KERNEL_PAGE_ABSENT || may_be_read_ahead(sample, index) ? ABSENT : ARMED;
    if (found == KERNEL_PAGE_SPARE)
        page_cache_trim(cache, index * page_bytes, (index + 1) * page_bytes);
}

static bool drop_pages(struct sample *sample)
{
    bool had_any = false;
    for_each_page (page, sample) {
        if (page->state == TO_DROP && !sample->cache->kernel->pools->is_stopping) {
            drop_page(sample, page);
            had_any = true;
        }
    }
    return had_any;
}

static void run_job(struct job *job)
{
    struct sample *sample = container_of(job, struct sample, job);
    struct page_cache *cache = sample->cache;

    for (bool has_job = true; has_job;) {
        clock_sleep(REARM_DELAY_NS);
        lock_take(&cache->kernel->lock);
        has_job = drop_pages(sample);
        sample->has_job = has_job;
        if (!has_job)
            sample_put(sample);
        lock_release(&cache->kernel->lock);
    }
    node_put(cache->kernel->tree, cache->node);
}

static void start_job(struct sample *sample)
{
    struct kernel *kernel = sample->cache->kernel;

    assert_held(&kernel->lock);
    if (sample->has_job || kernel->pools->is_stopping)
        return;
    sample->has_job = true;
    sample->references++;
    node_get(sample->cache->node);
    workers_submit(kernel->pools->jobs, &sample->job, run_job);
}

bool sampling_open(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    bool has_drops = draw(cache, true);
    lock_release(&cache->kernel->lock);
    return has_drops;
}

void sampling_arm(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    struct sample *sample = cache->sample;
    if (sample) {
        sample->references++;
        drop_pages(sample);
        sample_put(sample);
    }
    lock_release(&cache->kernel->lock);
}

void sampling_review(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    if (cache->kernel->sampler.is_redraw_due && draw(cache, false))
        start_job(cache->sample);
    lock_release(&cache->kernel->lock);
}

/* A page that is read too often for the stride stays in by lot, and then stands for more. */
static void rearm(struct sample *sample, struct sampled_page *page)
{
    struct kernel_sampler *sampler = &sample->cache->kernel->sampler;
    struct stratum *stratum = stratum_of(sampler, page->index);

    count_event(stratum);
    bool stays = random_below(sampler, stratum->stride_pages) < page->weight;
    page->state = stays ? TO_DROP : NOT_SAMPLED;
    page->weight = max_u64(page->weight, stratum->stride_pages);
    if (stays)
        start_job(sample);
}

static void note_read(struct sample *sample, uint64_t offset, size_t size)
{
    uint64_t page_bytes = page_bytes_of(sample->cache), first_page = offset / page_bytes;
    uint64_t page_count = (offset + size - 1) / page_bytes + 1 - first_page, armed_count = 0;

    /* fio empties the kernel's copy just after its open, so these would be asked for anyway. */
    bool is_refill = sample->began_at_open && sample->asked_pages > REFILL_PAGES;
    sample->began_at_open &= !is_refill;
    for_each_page (page, sample) {
        if (is_refill && page->state == ARMED)
            page->state = ABSENT;
        armed_count += page->state == ARMED && page->index - first_page < page_count;
    }
    bool is_sample = armed_count >= page_count;
    for_each_page (page, sample) {
        if ((page->state != ARMED && page->state != ABSENT) ||
            page->index - first_page >= page_count)
            continue;
        if (is_sample) {
            file_count_kernel_hits(sample->cache->file, page->weight);
            sample->cache->kernel->sampler.idle_ticks = 0;
        }
        rearm(sample, page);
    }
    if (!is_sample)
        sample->asked_pages += page_count;
    if (!is_sample && page_count > 1)
        sample->readahead_end = offset + size;
}

void sampling_note_read(struct page_cache *cache, uint64_t offset, size_t size)
{
    if (!cache->sample || size == 0)
        return;
    lock_take(&cache->kernel->lock);
    if (cache->sample)
        note_read(cache->sample, offset, size);
    lock_release(&cache->kernel->lock);
}

void sampling_end(struct page_cache *cache)
{
    if (!cache->sample)
        return;
    lock_take(&cache->kernel->lock);
    struct sample *sample = atomic_exchange(&cache->sample, NULL);
    if (sample)
        forget_pages(sample);
    sample_put(sample);
    lock_release(&cache->kernel->lock);
}
