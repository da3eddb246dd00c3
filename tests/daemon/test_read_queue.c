/* The order of one descriptor's reads, against made-up backings on a made-up clock. */
#include "backing/read_queue.h"
#include "tests.h"

enum {
    WINDOW = 4 /* reads that a stream keeps asked for */
};

/* How long a read takes if it starts alone, and if it starts beside another. */
struct speed {
    uint64_t alone_ns, beside_ns;
};

static const struct speed restarts_downloads = {5 * MILLISECOND_NS, SECOND_NS},
                          distant = {200 * MILLISECOND_NS, 200 * MILLISECOND_NS},
                          near = {MILLISECOND_NS, MILLISECOND_NS};

static struct read_verdict verdict;
static struct read_queue queue;
static uint64_t now_ns;

static void open_queue(enum read_order order)
{
    queue = (struct read_queue){.order = order, .verdict = &verdict};
    list_init(&queue.waiting);
}

static void set_up(void)
{
    verdict = (struct read_verdict){0};
    now_ns = SECOND_NS;
    open_queue(READS_UNKNOWN);
}

struct stream {
    struct speed speed;
    struct queued_read reads[WINDOW];
    uint64_t ends_ns[WINDOW]; /* 0 unless it runs */
    unsigned running, alone_count;
};

static void run(struct stream *stream, const struct queued_read *read)
{
    bool is_alone = stream->running++ == 0;
    stream->alone_count += is_alone;
    stream->ends_ns[read - stream->reads] =
        now_ns + (is_alone ? stream->speed.alone_ns : stream->speed.beside_ns);
}

/* Reads 1 MiB at each multiple of the stride. Returns how many of the reads started alone. */
static unsigned read_through(struct speed speed, unsigned count, uint64_t stride)
{
    struct stream stream = {.speed = speed};
    unsigned asked = 0;
    for (unsigned turn = 0; turn < WINDOW + count; turn++) {
        unsigned slot = turn;
        if (turn >= WINDOW) {
            require(stream.running > 0);
            slot = 0;
            for (unsigned i = 1; i < WINDOW; i++)
                if (stream.ends_ns[i] - 1 < stream.ends_ns[slot] - 1)
                    slot = i;
            now_ns = stream.ends_ns[slot];
            stream.ends_ns[slot] = 0;
            stream.running--;
            for (struct queued_read *next = read_queue_end(&queue, &stream.reads[slot], now_ns);
                 next; next = read_queue_next(&queue, now_ns))
                run(&stream, next);
        }
        if (asked == count)
            continue;
        stream.reads[slot] = (struct queued_read){.offset = stride * asked++, .length = MIB};
        if (read_queue_admit(&queue, &stream.reads[slot], now_ns))
            run(&stream, &stream.reads[slot]);
    }
    ck_assert(list_is_empty(&queue.waiting) && queue.running_count == 0);
    return stream.alone_count;
}

START_TEST(a_backing_that_takes_any_order_is_never_held_back)
{
    open_queue(READS_ANY_ORDER);
    ck_assert_uint_eq(read_through(restarts_downloads, 100, MIB), 1);
}
END_TEST

START_TEST(ordered_reads_go_upwards_and_then_start_again_from_the_lowest)
{
    const uint64_t asked[] = {5, 2, 9, 0, 6, 7}, served[] = {5, 6, 7, 9, 0, 2};
    struct queued_read reads[COUNT_OF(asked)], *running = reads;
    open_queue(READS_IN_ORDER);
    for (size_t i = 0; i < COUNT_OF(asked); i++) {
        reads[i] = (struct queued_read){.offset = asked[i] * MIB, .length = MIB};
        ck_assert_int_eq(read_queue_admit(&queue, &reads[i], now_ns), i == 0);
    }
    for (size_t i = 0; i < COUNT_OF(served); i++) {
        ck_assert_uint_eq(running->offset, served[i] * MIB);
        ck_assert_ptr_null(read_queue_next(&queue, now_ns));
        running = read_queue_end(&queue, running, now_ns);
    }
    ck_assert_ptr_null(running);
}
END_TEST

START_TEST(a_trial_finds_a_backing_that_is_slow_in_parallel)
{
    ck_assert_uint_ge(read_through(restarts_downloads, 100, MIB), 80);
    open_queue(READS_UNKNOWN); /* another file of the mount needs no trial */
    ck_assert_uint_eq(read_through(restarts_downloads, 100, MIB), 100);
}
END_TEST

START_TEST(a_verdict_lapses_after_a_minute)
{
    read_through(restarts_downloads, 100, MIB);
    now_ns += 60 * SECOND_NS;
    ck_assert_uint_le(read_through(near, 100, MIB), 1);
}
END_TEST

START_TEST(a_backing_that_was_slow_for_a_moment_is_soon_read_in_parallel_again)
{
    read_through(restarts_downloads, 30, MIB);
    ck_assert_uint_eq(read_through(near, 100, MIB), 100);
    now_ns += 4 * SECOND_NS;
    ck_assert_uint_eq(read_through(near, 100, MIB), 1);
}
END_TEST

START_TEST(verdicts_grow_to_a_minute_while_trials_agree)
{
    const uint64_t seconds[] = {4, 16, 60, 60};
    for (size_t i = 0; i < COUNT_OF(seconds); i++) {
        read_through(restarts_downloads, 30, MIB);
        ck_assert_uint_eq((verdict.in_order_until_ns - now_ns) / SECOND_NS + 1, seconds[i]);
        now_ns = verdict.in_order_until_ns;
    }
    now_ns += 60 * SECOND_NS;
    read_through(restarts_downloads, 30, MIB);
    ck_assert_uint_le(verdict.in_order_until_ns - now_ns, 4 * SECOND_NS);
}
END_TEST

START_TEST(a_distant_backing_is_tried_once_and_left_parallel)
{
    unsigned alone_count = read_through(distant, 200, MIB);
    ck_assert(alone_count >= 8 && alone_count <= 10);
    ck_assert_uint_eq(verdict.in_order_until_ns, 0);
    ck_assert_uint_eq(read_through(distant, 200, MIB), 1);
}
END_TEST

START_TEST(neither_a_quick_backing_nor_scattered_reads_start_a_trial)
{
    ck_assert_uint_eq(read_through(near, 200, MIB), 1);
    ck_assert_uint_eq(read_through(distant, 200, 3 * MIB), 1);
    ck_assert_uint_eq(verdict.next_trial_ns, 0);
}
END_TEST

TCase *read_queue_tests(void)
{
    TCase *tests = tcase_create("read_queue");
    tcase_add_checked_fixture(tests, set_up, NULL);
    tcase_add_test(tests, a_backing_that_takes_any_order_is_never_held_back);
    tcase_add_test(tests, ordered_reads_go_upwards_and_then_start_again_from_the_lowest);
    tcase_add_test(tests, a_trial_finds_a_backing_that_is_slow_in_parallel);
    tcase_add_test(tests, a_verdict_lapses_after_a_minute);
    tcase_add_test(tests, a_backing_that_was_slow_for_a_moment_is_soon_read_in_parallel_again);
    tcase_add_test(tests, verdicts_grow_to_a_minute_while_trials_agree);
    tcase_add_test(tests, a_distant_backing_is_tried_once_and_left_parallel);
    tcase_add_test(tests, neither_a_quick_backing_nor_scattered_reads_start_a_trial);
    return tests;
}
