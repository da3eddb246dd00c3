#include "pages/pacer.h"

#include "base/clock.h"

enum {
    STALLED_ROUND_TRIPS = 6
};

static struct paced_read *read_at(struct list *link)
{
    return container_of(link, struct paced_read, link);
}

void pacer_init(struct pacer *pacer, struct engine *engine)
{
    *pacer = (struct pacer){.engine = engine};
    pacer->sizes = bandwidth_sizes(&pacer->bandwidth);
    list_init(&pacer->waiting);
    list_init(&pacer->flying);
}

static void send_read(struct pacer *pacer, struct paced_read *read)
{
    assert_held(&pacer->lock);
    read->pace = PACE_FLYING;
    read->departure = bandwidth_depart(&pacer->bandwidth, clock_now_ns(), pacer->flying_bytes);
    pacer->flying_bytes += read->bytes;
    list_move_to_end(&pacer->flying, &read->link);
    engine_submit(pacer->engine, read->transfer);
}

static void stop_counting(struct pacer *pacer, struct paced_read *read)
{
    if (read->pace == PACE_FLYING)
        pacer->flying_bytes -= read->bytes;
    read->pace = PACE_UNCOUNTED;
    list_remove(&read->link);
}

static void send_waiting(struct pacer *pacer)
{
    while (!list_is_empty(&pacer->waiting) &&
           bandwidth_has_room(&pacer->bandwidth, clock_now_ns(), pacer->flying_bytes)) {
        pacer->turn = read_at(pacer->waiting.next)->turn;
        send_read(pacer, read_at(pacer->waiting.next));
    }
}

/* As in fair queueing, so that one reader's long queue does not starve the guesses of others. */
static void enqueue(struct pacer *pacer, struct paced_read *read)
{
    struct list *head = &pacer->waiting, *at = head->prev;

    while (at != head && read_at(at)->transfer->source != read->transfer->source)
        at = at->prev;
    read->turn = (at == head ? pacer->turn : read_at(at)->turn) + read->bytes;
    do
        at = at->next;
    while (at != head && read_at(at)->turn <= read->turn);
    read->pace = PACE_WAITING;
    list_append(at, &read->link);
}

void pacer_submit(struct paced_read *read, uint64_t bytes)
{
    struct pacer *pacer = read->pacer;

    lock_take(&pacer->lock);
    read->bytes = bytes;
    list_init(&read->link);
    if (read->is_awaited)
        send_read(pacer, read);
    else
        enqueue(pacer, read);
    send_waiting(pacer);
    lock_release(&pacer->lock);
}

void pacer_hurry(struct paced_read *read)
{
    lock_take(&read->pacer->lock);
    read->is_awaited = true;
    if (read->pace == PACE_WAITING)
        send_read(read->pacer, read);
    lock_release(&read->pacer->lock);
}

bool pacer_withdraw(struct paced_read *read)
{
    lock_take(&read->pacer->lock);
    bool was_waiting = read->pace == PACE_WAITING;
    if (was_waiting)
        stop_counting(read->pacer, read);
    lock_release(&read->pacer->lock);
    return was_waiting;
}

/* The file's other guesses would hang too, and fill the window again. */
static void set_aside(struct pacer *pacer, struct paced_read *stalled)
{
    stop_counting(pacer, stalled);
    list_for_each (link, &pacer->waiting) {
        if (read_at(link)->transfer->source == stalled->transfer->source) {
            stop_counting(pacer, read_at(link));
            engine_submit(pacer->engine, read_at(link)->transfer);
        }
    }
}

/* A read that a later one has overtaken waits for something other than the link. */
static void set_overtaken_aside(struct pacer *pacer, const struct paced_read *ended,
                                uint64_t now_ns)
{
    uint64_t patience_ns = STALLED_ROUND_TRIPS * bandwidth_round_trip_ns(&pacer->bandwidth);

    list_for_each (link, &pacer->flying) {
        if (link == &ended->link || now_ns < read_at(link)->departure.time_ns + patience_ns)
            break;
        set_aside(pacer, read_at(link));
    }
}

void pacer_finish(struct paced_read *read)
{
    struct pacer *pacer = read->pacer;

    lock_take(&pacer->lock);
    if (read->pace == PACE_FLYING) {
        uint64_t now_ns = clock_now_ns();
        set_overtaken_aside(pacer, read, now_ns);
        bandwidth_arrive(&pacer->bandwidth, read->departure, now_ns, read->transfer->read_bytes);
        atomic_store_explicit(&pacer->sizes, bandwidth_sizes(&pacer->bandwidth),
                              memory_order_relaxed);
    }
    stop_counting(pacer, read);
    send_waiting(pacer);
    lock_release(&pacer->lock);
}
