#include "replay.h"

#include <check.h>
#include <string.h>

enum page_state {
    ABSENT,
    GUESSED,
    USED
};

struct replay replay;
static uint8_t pages[FILE_BYTES / PAGE_BYTES];

static void open_file(void)
{
    replay.file_id++;
    memset(pages, ABSENT, sizeof(pages));
    pattern_init(&replay.pattern, PAGE_BYTES, &replay.history);
}

void replay_begin(void)
{
    replay = (struct replay){
        .history.credit_bytes = FIRST_CREDIT_BYTES,
        .limits = {FILE_BYTES, {2 * MIB, 128 * KIB}, 32 * MIB, .room_bytes = UINT64_MAX}};
    open_file();
}

void replay_next_file(void)
{
    pattern_end(&replay.pattern, replay.file_id, replay.limits.file_bytes, &replay.history);
    open_file();
}

static void fetch_guesses(void)
{
    for (struct byte_extent guess; guess_next(&replay.pattern, replay.limits, &guess);) {
        if (guess.start >= guess.end || guess.end > replay.limits.file_bytes)
            ck_abort_msg("a guess is empty, or outside the file");
        for (uint64_t page = guess.start / PAGE_BYTES; page * PAGE_BYTES < guess.end; page++) {
            if (pages[page] != ABSENT)
                continue;
            pages[page] = GUESSED;
            replay.wasted_bytes += PAGE_BYTES;
            guess_pay(&replay.pattern, PAGE_BYTES);
        }
    }
}

void replay_read(uint64_t offset, uint64_t bytes)
{
    struct byte_extent read = {offset, min_u64(offset + bytes, replay.limits.file_bytes)};
    bool waits = false, has_missed = false;

    replay.abandoned = pattern_follow(&replay.pattern, read, replay.limits.file_bytes);
    for (uint64_t page = offset / PAGE_BYTES; page * PAGE_BYTES < read.end; page++) {
        if (pages[page] == GUESSED) {
            replay.wasted_bytes -= PAGE_BYTES;
            guess_refund(&replay.pattern, PAGE_BYTES);
        }
        waits |= pages[page] == ABSENT;
        has_missed |= pages[page] != USED;
        replay.used_bytes += pages[page] != USED ? PAGE_BYTES : 0;
        pages[page] = USED;
    }
    replay.waits += waits;
    if (waits)
        pattern_forget_guesses(&replay.pattern);
    if (has_missed)
        fetch_guesses();
}

void replay_run(uint64_t offset, uint64_t bytes, uint64_t read_bytes)
{
    for (uint64_t done = 0; done < bytes; done += read_bytes)
        replay_read(offset + done, min_u64(read_bytes, bytes - done));
}
