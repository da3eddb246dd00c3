/* Loading a range on request: a read that counts for nothing, and whose pages skip admission. */
#include <errno.h>
#include <semaphore.h>

#include "pages/tiering.h"

struct warming {
    struct read read;
    sem_t fetched;
};

static void on_fetched(struct read *read)
{
    sem_post(&container_of(read, struct warming, read)->fetched);
}

static void await_fetch(struct warming *warming)
{
    while (sem_wait(&warming->fetched) < 0)
        continue;
}

int file_warm(struct file *file, struct descriptor *source, unsigned generation, uint64_t offset,
              size_t size, bool is_retry)
{
    struct warming warming;
    struct read *read = &warming.read;

    struct reader reader = {.generation = generation};
    read_init(read, file, &reader, offset, size);
    read->is_warming = true;
    read->wants_retry = is_retry;
    read->source = source;
    read->done = on_fetched;
    sem_init(&warming.fetched, 0, 0);
    read_fetch(read);
    await_fetch(&warming);
    if (read->wants_probe) {
        read_probe_and_fetch(read);
        await_fetch(&warming);
    }
    sem_destroy(&warming.fetched);

    int error = read->wants_retry ? -EAGAIN : read->error;
    if (!error)
        tiering_save_read(read);
    read_release(read);
    return error;
}
