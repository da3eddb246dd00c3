/* Export and import: the new cache must go on exactly as the old one would have. */
#include "fixture.h"

#include <crema/transfer.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    MAXIMUM = 500,
    KEYS = 3000
};

static struct {
    FILE *policy;
    size_t count;
    uint64_t keys[MAXIMUM], versions[MAXIMUM];
    struct crema_entry_state entries[MAXIMUM];
} saved;

static int write_bytes(void *file, void *bytes, size_t size)
{
    return fwrite(bytes, size, 1, file) == 1 ? 0 : -EIO;
}

static int read_bytes(void *file, void *bytes, size_t size)
{
    return fread(bytes, size, 1, file) == 1 ? 0 : -EIO;
}

static int save_entry(void *context, const struct crema_entry_state *entry)
{
    (void)context;
    require(saved.count < MAXIMUM);
    saved.keys[saved.count] = key_number(entry->key, entry->key_size);
    saved.versions[saved.count] = ((const struct value *)entry->value)->version;
    saved.entries[saved.count] = *entry;
    saved.entries[saved.count].key = &saved.keys[saved.count];
    saved.count++;
    return 0;
}

static void save(void)
{
    saved.policy = tmpfile();
    saved.count = 0;
    ck_assert_int_eq(crema_export_policy(fixture.cache, write_bytes, saved.policy), 0);
    ck_assert_int_eq(crema_export(fixture.cache, save_entry, NULL), 0);
}

static void load(struct crema_config config, int policy_result)
{
    const struct crema_entry_state *entries[MAXIMUM];
    size_t imported;

    close_cache();
    open_cache(config);
    rewind(saved.policy);
    ck_assert_int_eq(crema_import_policy(fixture.cache, read_bytes, saved.policy), policy_result);
    fclose(saved.policy);
    for (size_t i = 0; i < saved.count; i++) {
        saved.entries[i].value = new_value(saved.keys[i], saved.versions[i]);
        entries[i] = &saved.entries[i];
    }
    ck_assert_int_eq(crema_import(fixture.cache, entries, saved.count, &imported), 0);
    ck_assert_uint_eq(imported, saved.count);
    check_structure();
}

/* Skewed requests. Returns a digest of which ones hit. */
static uint64_t request(uint64_t seed)
{
    uint64_t digest = 0;
    for (int i = 0; i < 20000; i++) {
        uint64_t key = random_below(&seed, 1 + random_below(&seed, KEYS));
        bool is_hit = find(key);
        digest = digest * 31 + is_hit;
        if (!is_hit)
            insert(key, 1);
        crema_maintain(fixture.cache);
    }
    return digest;
}

START_TEST(the_copy_makes_the_same_choices_as_the_original)
{
    struct crema_config config = {.maximum = MAXIMUM};

    open_cache(config);
    request(1);
    save();
    uint64_t expected = request(2);
    load(config, 0);
    ck_assert_uint_eq(stats().entries, MAXIMUM);
    ck_assert_uint_eq(request(2), expected);
}
END_TEST

START_TEST(a_smaller_cache_evicts_and_a_policy_of_another_version_is_left_out)
{
    open_cache((struct crema_config){.maximum = MAXIMUM});
    request(1);
    save();
    fseek(saved.policy, sizeof(uint64_t), SEEK_SET);
    fputc(99, saved.policy);
    load((struct crema_config){.maximum = MAXIMUM / 5}, -ENOTSUP);
    ck_assert_uint_eq(stats().entries, MAXIMUM / 5);
}
END_TEST

START_TEST(an_entry_expires_when_it_would_have_or_as_the_new_settings_say)
{
    static const uint64_t lifetimes_s[] = {100, 7}, remaining_s[] = {6, 3};

    for (size_t i = 0; i < LENGTH(lifetimes_s); i++) {
        open_cache((struct crema_config){.maximum = MAXIMUM,
                                         .expire_after_write_ns = 10 * SECOND_NS,
                                         .expire_after_access_ns = 20 * SECOND_NS});
        insert(1, 5);
        fixture.now_ns += 4 * SECOND_NS;
        save();
        load((struct crema_config){.maximum = MAXIMUM,
                                   .expire_after_write_ns = lifetimes_s[i] * SECOND_NS},
             0);
        fixture.now_ns += remaining_s[i] * SECOND_NS - 1;
        ck_assert_uint_eq(peek(1), 5);
        fixture.now_ns += 1;
        ck_assert_uint_eq(peek(1), 0);
        close_cache();
    }
}
END_TEST

START_TEST(an_import_stops_at_a_key_that_is_there)
{
    uint64_t keys[] = {1, 2, 3};
    struct crema_entry_state states[LENGTH(keys)];
    const struct crema_entry_state *entries[LENGTH(keys)];
    size_t imported;

    open_cache((struct crema_config){.maximum = MAXIMUM});
    insert(2, 1);
    for (size_t i = 0; i < LENGTH(keys); i++) {
        states[i] = (struct crema_entry_state){sizeof(states[i]), &keys[i], sizeof(keys[i]),
                                               .value = new_value(keys[i], 9)};
        entries[i] = &states[i];
    }
    ck_assert_int_eq(crema_import(fixture.cache, entries, LENGTH(keys), &imported), -EEXIST);
    ck_assert(imported == 1 && peek(1) == 9 && peek(2) == 1 && peek(3) == 0);
    free_value(states[1].value);
    free_value(states[2].value);
}
END_TEST

int main(void)
{
    const TTest *tests[] = {
        the_copy_makes_the_same_choices_as_the_original,
        a_smaller_cache_evicts_and_a_policy_of_another_version_is_left_out,
        an_entry_expires_when_it_would_have_or_as_the_new_settings_say,
        an_import_stops_at_a_key_that_is_there,
    };
    return run_tests("transfer", tests, LENGTH(tests));
}
