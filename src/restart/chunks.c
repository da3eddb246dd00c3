#include "restart/chunks.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/index.h"
#include "base/log.h"
#include "base/message.h"
#include "pages/budget.h"

// NOLINTNEXTLINE(misc-redundant-expression)
_Static_assert(CHUNK_BYTES == 2 * MIB, "another size needs a new STATE_VERSION");

struct remote_chunk {
    struct index_link by_number; /* its hash is the address, in chunks */
    struct remote_chunk *next;
    struct chunk_source source;
    struct puller *puller;
    struct chunk *chunk;
    bool has_come; /* guarded by the puller's lock */
};

struct puller {
    struct store *store;
    struct index by_number;
    struct remote_chunk *chunks;
    bool has_started;
    struct job job;
    atomic_bool is_done;
    atomic_uint fetch_count; /* under way, or waiting for the lock */
    pthread_mutex_t lock;    /* of the socket */
    int socket;
};

void chunks_send(int socket)
{
    for (uint64_t address; read_fully(socket, &address, sizeof(address)) == 0;) {
        char *memory = (char *)(uintptr_t)address; // NOLINT(performance-no-int-to-ptr)
        if (write_fully(socket, memory, CHUNK_BYTES) < 0)
            return;
        space_release(memory, CHUNK_BYTES);
    }
}

/* The pages are in the cache already, so there is no way to go on without their bytes. */
static void fetch(struct chunk_source *source, char *memory)
{
    struct remote_chunk *remote = container_of(source, struct remote_chunk, source);
    struct puller *puller = remote->puller;
    uint64_t address = remote->by_number.hash * CHUNK_BYTES;
    int error = 0;

    puller->fetch_count++;
    pthread_mutex_lock(&puller->lock);
    if (!remote->has_come && !(error = write_fully(puller->socket, &address, sizeof(address))))
        error = read_fully(puller->socket, memory, CHUNK_BYTES);
    if (error) {
        log_error("the old daemon ended before it had passed on the cache: %s", strerror(-error));
        _exit(EXIT_FAILURE);
    }
    remote->has_come = true;
    pthread_mutex_unlock(&puller->lock);
    puller->fetch_count--;
}

struct puller *puller_create(struct store *store, int socket)
{
    struct puller *puller = malloc(sizeof(*puller));
    if (!puller)
        return NULL;
    *puller = (struct puller){store, .lock = PTHREAD_MUTEX_INITIALIZER, .socket = socket};
    if (index_init(&puller->by_number) == 0)
        return puller;
    puller_destroy(puller);
    return NULL;
}

static struct chunk *find_chunk(struct puller *puller, uint64_t number)
{
    for (struct index_link *link = index_chain(&puller->by_number, number); link; link = link->next)
        if (link->hash == number)
            return container_of(link, struct remote_chunk, by_number)->chunk;

    struct remote_chunk *remote = malloc(sizeof(*remote));
    if (!remote)
        return NULL;
    *remote = (struct remote_chunk){.next = puller->chunks, .source = {fetch}, .puller = puller};
    puller->chunks = remote;
    index_add(&puller->by_number, &remote->by_number, number);
    return remote->chunk = arena_expect_chunk(&puller->store->arena, &remote->source);
}

struct page *puller_claim_page(struct puller *puller, uint64_t address)
{
    struct chunk *chunk = find_chunk(puller, address / CHUNK_BYTES);
    return chunk ? chunk_claim_page(chunk, address % CHUNK_BYTES) : NULL;
}

static void pull_the_rest(struct job *job)
{
    struct puller *puller = container_of(job, struct puller, job);

    for (struct remote_chunk *remote = puller->chunks; remote; remote = remote->next) {
        while (puller->fetch_count > 0) /* a mutex would let us overtake the readers for ever */
            clock_sleep(100 * MICROSECOND_NS);
        chunk_complete(remote->chunk, budget_arena_frames(puller->store));
    }
    pthread_mutex_lock(&puller->lock);
    close_fds(&puller->socket, 1);
    pthread_mutex_unlock(&puller->lock);
    puller->is_done = true;
}

void puller_start(struct puller *puller)
{
    puller->has_started = true;
    workers_submit(puller->store->config.background, &puller->job, pull_the_rest);
}

bool puller_is_done(const struct puller *puller)
{
    return !puller || puller->is_done;
}

void puller_await(struct puller *puller)
{
    while (puller && puller->has_started && !puller->is_done)
        clock_sleep(MILLISECOND_NS);
}

void puller_destroy(struct puller *puller)
{
    if (!puller)
        return;
    for (struct remote_chunk *remote; (remote = puller->chunks); free(remote))
        puller->chunks = remote->next;
    index_free(&puller->by_number);
    free(puller);
}
