/* The three kinds of expiry on an injected clock, and the timer wheel beneath them. */
#include "fixture.h"
#include "lists.h"

#include "cache/timer_wheel.h"

#include <unistd.h>

/* Each test runs from these times. The last two wrap, as an unsigned and as a signed number. */
static const uint64_t origins_ns[] = {0, UINT64_MAX - SECOND_NS / 2, INT64_MAX - SECOND_NS / 2};

static void from_each_origin(struct crema_config config, void (*scenario)(void))
{
    config.maximum = 1000;
    for (size_t i = 0; i < LENGTH(origins_ns); i++) {
        fixture.now_ns = origins_ns[i];
        open_cache(config);
        scenario();
        close_cache();
    }
}

/* The key is there for exactly this long, and freed a tick later without being asked for. */
static void require_lasts(uint64_t key, uint64_t remaining_ns)
{
    fixture.now_ns += remaining_ns - 1;
    uint64_t entries = stats().entries;
    ck_assert_uint_ne(peek(key), 0);
    fixture.now_ns += 1;
    ck_assert_uint_eq(peek(key), 0);
    fixture.now_ns += WHEEL_TICK_NS;
    ck_assert_uint_eq(stats().entries, entries - 1);
}

static void write_then_read(void)
{
    insert(1, 1);
    fixture.now_ns += 600 * MILLISECOND_NS;
    insert(1, 2);
    fixture.now_ns += 600 * MILLISECOND_NS;
    ck_assert_uint_eq(find(1), 2);
    require_lasts(1, 400 * MILLISECOND_NS);
}

START_TEST(after_write_is_renewed_by_writes_alone)
{
    from_each_origin((struct crema_config){.expire_after_write_ns = SECOND_NS}, write_then_read);
}
END_TEST

static void keep_reading(void)
{
    insert(1, 1);
    for (unsigned i = 0; i < 6; i++) {
        fixture.now_ns += 900 * MILLISECOND_NS;
        crema_maintain(fixture.cache);
        ck_assert_uint_eq(find_with(1, i % 2 ? CREMA_FIND_REPEAT : 0), 1);
    }
}

static void read_then_rest(void)
{
    keep_reading();
    require_lasts(1, SECOND_NS);
}

START_TEST(after_access_is_renewed_by_every_read_but_a_quiet_one)
{
    from_each_origin((struct crema_config){.expire_after_access_ns = SECOND_NS}, read_then_rest);
}
END_TEST

static void read_to_the_limit(void)
{
    keep_reading();
    require_lasts(1, 600 * MILLISECOND_NS);
    insert(2, 1);
    require_lasts(2, SECOND_NS);
}

START_TEST(with_both_lifetimes_the_earlier_end_counts)
{
    from_each_origin((struct crema_config){.expire_after_access_ns = SECOND_NS,
                                           .expire_after_write_ns = 6 * SECOND_NS},
                     read_to_the_limit);
}
END_TEST

static uint64_t read_lifetime_ns;

/* A value without a lifetime of its own keeps what is left. */
static uint64_t own_lifetime(void *context, enum crema_event event, const void *key,
                             size_t key_size, const void *pointer, uint64_t remaining_ns)
{
    const struct value *value = pointer;
    uint64_t wish_ns = event == CREMA_EVENT_READ ? read_lifetime_ns : value->lifetime_ns;

    require(context == &fixture && key_number(key, key_size) == value->key);
    require(event == CREMA_EVENT_READ || (event == CREMA_EVENT_CREATE) == (value->version == 1));
    return wish_ns ? wish_ns : remaining_ns;
}

static void insert_lasting(uint64_t key, uint64_t version, uint64_t lifetime_ns)
{
    struct value *value = new_value(key, version);

    value->lifetime_ns = lifetime_ns;
    insert_value(value);
}

static void create_update_and_read(void)
{
    read_lifetime_ns = 0;
    for (uint64_t lifetime_ns = 3; lifetime_ns < CREMA_FOREVER_NS; lifetime_ns *= 7) {
        insert_lasting(1, 1, lifetime_ns);
        find(1);
        require_lasts(1, lifetime_ns);
    }

    insert_lasting(1, 1, 5 * SECOND_NS);
    fixture.now_ns += SECOND_NS;
    insert_lasting(1, 2, 0);
    require_lasts(1, 4 * SECOND_NS);

    /* Taking over from an expired value is a creation. */
    insert_lasting(1, 1, 1);
    fixture.now_ns += 1;
    insert_lasting(1, 1, UINT64_MAX);
    require_lasts(1, CREMA_FOREVER_NS);

    for (read_lifetime_ns = SECOND_NS; read_lifetime_ns < 9999 * SECOND_NS;
         read_lifetime_ns *= 3600) {
        insert_lasting(1, 1, 60 * SECOND_NS);
        find_with(1, CREMA_FIND_REPEAT);
        require_lasts(1, read_lifetime_ns);
    }
}

START_TEST(each_entry_may_have_its_own_lifetime)
{
    from_each_origin((struct crema_config){.lifetime_ns = own_lifetime}, create_update_and_read);
}
END_TEST

static void jump_about(void)
{
    insert_range(0, 500);
    fixture.now_ns += CREMA_FOREVER_NS;
    ck_assert_uint_eq(stats().expirations, 500);
    ck_assert_uint_eq(fixture.live_values, 0);

    fixture.now_ns -= 3600 * SECOND_NS;
    insert(1, 1);
    require_lasts(1, SECOND_NS);
}

START_TEST(the_clock_may_jump_either_way)
{
    from_each_origin((struct crema_config){.expire_after_write_ns = SECOND_NS}, jump_about);
}
END_TEST

START_TEST(the_default_clock_expires_too)
{
    struct crema_config config = fixture_config(
        (struct crema_config){.maximum = 10, .expire_after_write_ns = MILLISECOND_NS});

    config.clock_ns = NULL;
    ck_assert_int_eq(crema_create(&config, &fixture.cache), 0);
    insert(1, 1);
    usleep(3000);
    ck_assert_uint_eq(find(1), 0);
    ck_assert_uint_eq(stats().expirations, 1);
}
END_TEST

/* Spread evenly over the orders of magnitude, so that every level is used. */
static uint64_t random_span_ns(uint64_t *random, uint64_t bits)
{
    return random_below(random, UINT64_C(2) << random_below(random, bits));
}

START_TEST(no_timer_fires_early_or_more_than_a_tick_late)
{
    static struct timer_wheel wheel;
    static struct timer timers[300];
    uint64_t random = 1, now_ns = UINT64_MAX - SECOND_NS, fired = 0, wraps = 0;

    wheel_init(&wheel, now_ns);
    for (size_t i = 0; i < LENGTH(timers); i++) {
        timers[i].deadline_ns = now_ns + random_span_ns(&random, 61);
        wheel_schedule(&wheel, &timers[i]);
    }
    for (int step = 0; step < 10000; step++) {
        /* Stretches of small steps, in which timers come down level by level, and of leaps. */
        uint64_t span_ns = random_span_ns(&random, step / 500 % 2 ? 61 : 30);
        bool back = random_below(&random, 50) == 0;
        wraps += !back && now_ns + span_ns < now_ns;
        now_ns += back ? -span_ns : span_ns;
        timers[random_below(&random, LENGTH(timers))].deadline_ns += random_span_ns(&random, 40);

        wheel_advance(&wheel, now_ns);
        for (struct timer *timer; (timer = wheel_next_due(&wheel)); fired++) {
            require(timer_remaining_ns(timer, now_ns) <= 0);
            wheel_cancel(timer);
            timer->deadline_ns = now_ns + random_span_ns(&random, step / 500 % 2 ? 61 : 36);
            wheel_schedule(&wheel, timer);
        }
        for (size_t i = 0; i < LENGTH(timers); i++)
            require(timer_remaining_ns(&timers[i], now_ns) > -WHEEL_TICK_NS);
    }
    ck_assert_uint_eq(wheel_count(&wheel), LENGTH(timers));
    ck_assert(fired > 10000 && wraps > 2);
}
END_TEST

int main(void)
{
    const TTest *tests[] = {
        after_write_is_renewed_by_writes_alone,
        after_access_is_renewed_by_every_read_but_a_quiet_one,
        with_both_lifetimes_the_earlier_end_counts,
        each_entry_may_have_its_own_lifetime,
        the_clock_may_jump_either_way,
        the_default_clock_expires_too,
        no_timer_fires_early_or_more_than_a_tick_late,
    };
    return run_tests("expiry", tests, LENGTH(tests));
}
