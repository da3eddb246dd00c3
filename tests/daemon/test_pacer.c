/* The order in which a pacer sends reads, to an engine that only notes them. */
#include "pages/pacer.h"
#include "tests.h"

enum {
    READS = 12
};

static struct descriptor files[2];
static struct transfer transfers[READS];
static struct paced_read reads[READS];
static struct pacer pacer;
static char order[READS + 1]; /* a letter for each read that was sent */
static size_t sent_count, finished_count;

static void note_sent(struct engine *engine, struct transfer *transfer)
{
    (void)engine;
    order[sent_count++] = (char)('a' + (transfer - transfers));
}

static void begin(void)
{
    static struct engine engine = {.submit = note_sent};
    pacer_init(&pacer, &engine);
    sent_count = finished_count = 0;
    memset(order, 0, sizeof(order));
}

/* It fills the window. Since none brings any bytes, that never grows. */
static void guess(char letter, int file)
{
    int i = letter - 'a';
    transfers[i].source = &files[file];
    reads[i] = (struct paced_read){.pacer = &pacer, .transfer = &transfers[i]};
    pacer_submit(&reads[i], MIB);
}

static void finish_all(void)
{
    while (finished_count < sent_count)
        pacer_finish(&reads[order[finished_count++] - 'a']);
}

START_TEST(an_awaited_guess_goes_first_and_a_withdrawn_one_never)
{
    for (const char *letter = "abcde"; *letter; letter++)
        guess(*letter, 0);
    ck_assert_str_eq(order, "a");
    pacer_hurry(&reads[3]);
    ck_assert_str_eq(order, "ad");
    ck_assert(pacer_withdraw(&reads[1]) && !pacer_withdraw(&reads[3]));
    finish_all();
    ck_assert_str_eq(order, "adce");
}

START_TEST(files_take_turns)
{
    for (const char *letter = "abcdefghi"; *letter; letter++)
        guess(*letter, *letter >= 'g');
    finish_all();
    ck_assert_str_eq(order, "abgchdief");
}

TCase *pacer_tests(void)
{
    TCase *tests = tcase_create("pacer");
    tcase_add_checked_fixture(tests, begin, NULL);
    tcase_add_test(tests, an_awaited_guess_goes_first_and_a_withdrawn_one_never);
    tcase_add_test(tests, files_take_turns);
    return tests;
}
