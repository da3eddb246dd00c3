#include "base/index.h"

#include <errno.h>
#include <stdlib.h>

enum {
    FIRST_BUCKETS = 1024
};

static struct index_link **bucket_of(const struct index *index, uint64_t hash)
{
    return &index->buckets[hash & (index->bucket_count - 1)];
}

static void push(struct index *index, struct index_link *link)
{
    struct index_link **bucket = bucket_of(index, link->hash);
    link->next = *bucket;
    *bucket = link;
}

static int resize(struct index *index, size_t bucket_count)
{
    struct index old = *index;
    struct index_link **buckets = calloc(bucket_count, sizeof(struct index_link *));
    if (!buckets)
        return -ENOMEM;
    index->buckets = buckets;
    index->bucket_count = bucket_count;
    for (size_t i = 0; i < old.bucket_count; i++) {
        for (struct index_link *link = old.buckets[i], *next; link; link = next) {
            next = link->next;
            push(index, link);
        }
    }
    free(old.buckets);
    return 0;
}

int index_init(struct index *index)
{
    *index = (struct index){0};
    return resize(index, FIRST_BUCKETS);
}

void index_free(struct index *index)
{
    free(index->buckets);
}

void index_add(struct index *index, struct index_link *link, uint64_t hash)
{
    if (++index->link_count > index->bucket_count)
        resize(index, 2 * index->bucket_count);
    link->hash = hash;
    push(index, link);
}

void index_remove(struct index *index, struct index_link *link)
{
    struct index_link **at = bucket_of(index, link->hash);
    while (*at != link)
        at = &(*at)->next;
    *at = link->next;
    index->link_count--;
}

struct index_link *index_chain(const struct index *index, uint64_t hash)
{
    return *bucket_of(index, hash);
}
