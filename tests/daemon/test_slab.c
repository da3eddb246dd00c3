#include <string.h>

#include "base/slab.h"
#include "tests.h"

enum {
    OBJECTS = 10000,
    OBJECT_BYTES = 72
};

static unsigned char *objects[OBJECTS];

static void take(struct slab *slab, unsigned i)
{
    objects[i] = slab_take(slab, OBJECT_BYTES);
    require(objects[i] && (uintptr_t)objects[i] % _Alignof(max_align_t) == 0);
    memset(objects[i], (unsigned char)i, OBJECT_BYTES);
}

static void give_back(struct slab *slab, unsigned i)
{
    for (unsigned at = 0; at < OBJECT_BYTES; at++)
        require(objects[i][at] == (unsigned char)i);
    slab_give_back(slab, objects[i]);
}

START_TEST(objects_stay_packed_as_they_come_and_go_and_empty_blocks_are_freed)
{
    struct slab slab;
    slab_init(&slab);
    for (unsigned i = 0; i < OBJECTS; i++)
        take(&slab, i);
    size_t block_count = slab.block_count;
    ck_assert_uint_le(block_count, OBJECTS * 80 / (64 * KIB) + 1);

    for (unsigned turn = 0; turn < 10 * OBJECTS; turn++) {
        give_back(&slab, turn * 7919 % OBJECTS);
        take(&slab, turn * 7919 % OBJECTS);
    }
    ck_assert_uint_eq(slab.block_count, block_count);
    for (unsigned i = 0; i < OBJECTS; i++)
        give_back(&slab, i);
    ck_assert_uint_eq(slab.block_count, 1);
    slab_destroy(&slab);
}
END_TEST

TCase *slab_tests(void)
{
    TCase *tests = tcase_create("slab");
    tcase_add_test(tests, objects_stay_packed_as_they_come_and_go_and_empty_blocks_are_freed);
    return tests;
}
