#include "predict/history.h"

#include <string.h>

#include "base/fold.h"

#define ANY_FOLDER UINT64_MAX

enum {
    LONGEST_EXTENSION = 12
};

void lengths_add(struct lengths *lengths, uint64_t bytes)
{
    memmove(lengths->bytes + 1, lengths->bytes, (KEPT_LENGTHS - 1) * sizeof(bytes));
    lengths->bytes[0] = bytes;
}

uint64_t lengths_expect(const struct lengths *lengths, uint64_t bytes)
{
    uint64_t sorted[KEPT_LENGTHS];
    unsigned count = 0;

    for (const uint64_t *length = lengths->bytes; length < lengths->bytes + KEPT_LENGTHS;
         length++) {
        if (*length < bytes)
            continue;
        unsigned at = count++;
        for (; at > 0 && sorted[at - 1] > *length; at--)
            sorted[at] = sorted[at - 1];
        sorted[at] = *length;
    }
    return count > 0 ? sorted[(count - 1) / 4] : 0;
}

uint64_t lengths_longest(const struct lengths *lengths)
{
    uint64_t longest = 0;
    for (unsigned i = 0; i < KEPT_LENGTHS; i++)
        longest = max_u64(longest, lengths->bytes[i]);
    return longest;
}

void history_earn(struct read_history *history, int64_t bytes)
{
    history->credit_bytes += bytes;
    if (history->credit_bytes > MOST_CREDIT_BYTES)
        history->credit_bytes = MOST_CREDIT_BYTES;
    if (history->credit_bytes < -FIRST_CREDIT_BYTES)
        history->credit_bytes = -FIRST_CREDIT_BYTES;
}

uint32_t name_kind(const char *name)
{
    const char *dot = strrchr(name, '.');
    /* A serial number or a hash after the dot tells nothing of the contents. */
    if (!dot || strlen(dot) > LONGEST_EXTENSION || !dot[1 + strspn(dot + 1, "0123456789")])
        return 0;
    return (uint32_t)fold_hash(dot, 0);
}

/* The group's own, or else the idlest of its set. */
static size_t slot_for(const struct histories *histories, struct file_group group, bool *is_own)
{
    size_t first = (group.folder_id + group.kind) % (HISTORY_SLOTS / HISTORY_WAYS) * HISTORY_WAYS;
    size_t idlest = first;

    for (size_t i = first; i < first + HISTORY_WAYS; i++) {
        const struct history_slot *slot = &histories->slots[i];
        *is_own = slot->used_turn && slot->group.folder_id == group.folder_id &&
                  slot->group.kind == group.kind;
        if (*is_own)
            return i;
        if (slot->used_turn < histories->slots[idlest].used_turn)
            idlest = i;
    }
    return idlest;
}

const struct read_history *histories_find(const struct histories *histories,
                                          struct file_group group)
{
    static const struct read_history none = {.credit_bytes = FIRST_CREDIT_BYTES};
    bool is_known = false;

    size_t at = slot_for(histories, group, &is_known);
    if (!is_known)
        at = slot_for(histories, (struct file_group){ANY_FOLDER, group.kind}, &is_known);
    return is_known ? &histories->slots[at].history : &none;
}

static struct read_history *put(struct histories *histories, struct file_group group,
                                struct read_history history)
{
    bool is_own;
    struct history_slot *slot = &histories->slots[slot_for(histories, group, &is_own)];

    *slot = (struct history_slot){group, ++histories->turn, history};
    return &slot->history;
}

struct read_history *histories_edit(struct histories *histories, struct file_group group)
{
    return put(histories, group, *histories_find(histories, group));
}

void histories_share(struct histories *histories, struct file_group group)
{
    put(histories, (struct file_group){ANY_FOLDER, group.kind}, *histories_find(histories, group));
}
