/*
 * Seeded random operations beside a plain array. The model does not choose victims: it learns of
 * them from the listener, and checks that each had a reason. Everything else it predicts exactly.
 */
#include "fixture.h"

enum {
    KEYS = 400,
    STEPS = 12000,
    BATCH = 6,
    SEEDS = 16
};

static struct model {
    struct slot {
        uint64_t version; /* 0: absent */
        uint64_t written_ns, used_ns;
        uint32_t weight;
    } slots[KEYS];
    struct crema_config config;
    uint64_t random, last_version;
    uint64_t hits, misses, loads, invalidations;
    ssize_t hook_answer;
} model;

static uint64_t dice(uint64_t sides)
{
    return random_below(&model.random, sides);
}

static bool older_than(uint64_t since_ns, uint64_t lifetime_ns)
{
    return lifetime_ns > 0 && fixture.now_ns - since_ns >= lifetime_ns;
}

static uint64_t live_version(uint64_t key)
{
    const struct slot *slot = &model.slots[key];
    bool expired = older_than(slot->written_ns, model.config.expire_after_write_ns) ||
                   older_than(slot->used_ns, model.config.expire_after_access_ns);
    return expired ? 0 : slot->version;
}

static uint64_t total_weight(void)
{
    uint64_t weight = 0;

    for (size_t key = 0; key < KEYS; key++)
        weight += model.slots[key].version ? model.slots[key].weight : 0;
    return weight;
}

/* The model changes first, so a value that it still has must be a victim. */
static void check_removal(struct value *value, enum crema_cause cause)
{
    if (model.slots[value->key].version != value->version) {
        require(cause != CREMA_CAUSE_SIZE);
        return;
    }
    require(cause == CREMA_CAUSE_SIZE ? total_weight() > model.config.maximum
                                      : cause == CREMA_CAUSE_EXPIRED && !live_version(value->key));
    model.slots[value->key].version = 0;
}

static struct value *next_value(uint64_t key)
{
    struct value *value = new_value(key, ++model.last_version);

    value->weight = model.config.weigh ? 1 + (uint32_t)dice(9) : 1;
    return value;
}

static struct value *model_set(struct value *value)
{
    model.slots[value->key] =
        (struct slot){value->version, fixture.now_ns, fixture.now_ns, value->weight};
    return value;
}

static void model_remove(uint64_t key)
{
    model.invalidations += live_version(key) != 0;
    model.slots[key].version = 0;
}

static uint64_t model_read(uint64_t key, unsigned flags)
{
    uint64_t version = live_version(key);

    if (flags != CREMA_FIND_QUIET) {
        ++*(version ? &model.hits : &model.misses);
        if (version)
            model.slots[key].used_ns = fixture.now_ns;
    }
    return version;
}

static ssize_t on_write(void *context, const struct crema_change *changes, size_t count,
                        void *argument)
{
    (void)context, (void)argument;
    for (ssize_t i = 0; model.hook_answer >= 0 && i < (ssize_t)count; i++) {
        if (i < model.hook_answer && changes[i].value)
            model_set(changes[i].value);
        else
            model_remove(key_number(changes[i].key, changes[i].key_size));
    }
    return model.hook_answer;
}

static int on_delete(void *context, const void *key, size_t key_size, void *value,
                     enum crema_cause cause)
{
    uint64_t number = key_number(key, key_size);

    (void)context;
    require((value ? ((struct value *)value)->version : 0) ==
            (cause == CREMA_CAUSE_EXPLICIT ? live_version(number) : model.slots[number].version));
    if (cause == CREMA_CAUSE_EXPLICIT && model.hook_answer >= 0)
        model_remove(number);
    return model.hook_answer < 0 ? (int)model.hook_answer : 0;
}

static void on_load(void *context, struct crema_load *const *loads, size_t count)
{
    size_t size;
    const void *key = crema_load_key(loads[0], &size);

    require(context == &fixture && count == 1);
    model.loads++;
    crema_load_finish(loads[0], 0, model_set(next_value(key_number(key, size))));
}

static void do_write(uint64_t first)
{
    uint64_t keys[BATCH];
    struct crema_change changes[BATCH];
    ssize_t count = 1 + (ssize_t)dice(BATCH);

    for (ssize_t i = 0; i < count; i++) {
        keys[i] = (first + (uint64_t)i) % KEYS;
        changes[i] =
            (struct crema_change){&keys[i], sizeof keys[i], dice(8) ? next_value(keys[i]) : NULL};
    }
    model.hook_answer = dice(4) ? count : (ssize_t)dice((uint64_t)count + 1) - 1;
    require(crema_write(fixture.cache, changes, (size_t)count, NULL) == model.hook_answer);
    for (ssize_t i = 0; i < count; i++) {
        if (i >= model.hook_answer)
            free_value(changes[i].value);
    }
}

static void do_get(uint64_t key)
{
    struct crema_handle *handle;
    uint64_t cached = model_read(key, 0), expected = cached ? cached : model.last_version + 1;

    require(crema_get(fixture.cache, &key, sizeof key, &handle) == 0);
    require(version_of(handle) == expected);
}

static void do_invalidate(uint64_t key)
{
    model.hook_answer = model.config.on_delete && dice(4) == 0 ? -EIO : 0;
    if (!model.config.on_delete)
        model_remove(key);
    require(invalidate(key) == model.hook_answer);
}

static void compare_everything(void)
{
    check_structure();
    for (uint64_t key = 0; key < KEYS; key++)
        require(peek(key) == live_version(key));

    struct crema_stats now = stats();
    require(now.weight == total_weight() && now.maximum == model.config.maximum);
    require(now.hits == model.hits && now.misses == model.misses);
    require(now.load_successes == model.loads && now.invalidations == model.invalidations);
    require(now.evictions + now.rejections == fixture.removals[CREMA_CAUSE_SIZE]);
    require(now.expirations == fixture.removals[CREMA_CAUSE_EXPIRED]);
}

static void take_step(void)
{
    uint64_t key = dice(1 + dice(KEYS)), choice = dice(1000);

    if (choice < 300) {
        unsigned flags = (unsigned)dice(3);
        uint64_t expected = model_read(key, flags);
        require(find_with(key, flags) == expected);
    } else if (choice < 500) {
        do_get(key);
    } else if (choice < 700) {
        insert_value(model_set(next_value(key)));
    } else if (choice < 800) {
        do_write(key);
    } else if (choice < 850) {
        do_invalidate(key);
    } else if (choice < 900) {
        model_remove(key);
        discard(key);
    } else if (choice < 993) {
        fixture.now_ns += dice(dice(200) ? 5 : 5000) * MILLISECOND_NS;
    } else if (choice < 995) {
        model.config.maximum = dice(model.config.weigh ? 5 * KEYS : KEYS);
        require(crema_resize(fixture.cache, model.config.maximum) == 0);
    } else {
        compare_everything();
    }
}

START_TEST(the_cache_agrees_with_the_model_in_every_mix_of_settings)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        model = (struct model){
            .random = seed,
            .config = {.maximum = KEYS / 2,
                       .seed = seed + 1,
                       .on_write = on_write,
                       .on_load = on_load,
                       .weigh = seed & 1 ? weigh_value : NULL,
                       .on_delete = seed & 2 ? on_delete : NULL,
                       .expire_after_write_ns = seed & 4 ? 300 * MILLISECOND_NS : 0,
                       .expire_after_access_ns = seed & 8 ? 150 * MILLISECOND_NS : 0},
        };
        fixture.now_ns = -2 * SECOND_NS;
        open_cache(model.config);
        fixture.on_removal = check_removal;
        for (int step = 0; step < STEPS; step++)
            take_step();
        compare_everything();
        ck_assert(model.hits > 0 && fixture.removals[CREMA_CAUSE_SIZE] > 0);
        ck_assert((fixture.removals[CREMA_CAUSE_EXPIRED] > 0) == (seed >= 4));
        close_cache();
    }
}
END_TEST

int main(void)
{
    const TTest *tests[] = {
        the_cache_agrees_with_the_model_in_every_mix_of_settings,
    };
    return run_tests("model", tests, LENGTH(tests));
}
