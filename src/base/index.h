/* An intrusive chained hash table. The owner locks it and compares the keys. */
#ifndef CREMAFS_BASE_INDEX_H
#define CREMAFS_BASE_INDEX_H

#include <stddef.h>
#include <stdint.h>

struct index_link {
    struct index_link *next;
    uint64_t hash;
};

struct index {
    struct index_link **buckets;
    size_t bucket_count, link_count;
};

int index_init(struct index *index);
void index_free(struct index *index);
/* Cannot fail: without memory to grow, the chains get longer. */
void index_add(struct index *index, struct index_link *link, uint64_t hash);
void index_remove(struct index *index, struct index_link *link);
/* The first of a chain that holds every link with this hash, and others. */
struct index_link *index_chain(const struct index *index, uint64_t hash);

#endif
