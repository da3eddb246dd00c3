/* See locked_lru.h. All nodes are allocated at the start, and the oldest is reused. */
#include "locked_lru.h"

#include "bench.h"

#include <pthread.h>
#include <stdlib.h>
#include <sys/queue.h>

struct lru_node {
    uint64_t key;
    void *value; /* NULL while the node is unused */
    LIST_ENTRY(lru_node) chain;
    TAILQ_ENTRY(lru_node) order;
};

LIST_HEAD(chain, lru_node);

struct locked_lru {
    pthread_mutex_t lock;
    TAILQ_HEAD(, lru_node) order; /* oldest first */
    struct lru_node *nodes;
    struct chain *chains;
    size_t chain_count; /* a power of two */
};

struct locked_lru *locked_lru_create(size_t maximum)
{
    struct locked_lru *lru = allocate(1, sizeof *lru);

    pthread_mutex_init(&lru->lock, NULL);
    for (lru->chain_count = 1; lru->chain_count < maximum;)
        lru->chain_count *= 2;
    lru->chains = allocate(lru->chain_count, sizeof *lru->chains);
    lru->nodes = allocate(maximum, sizeof *lru->nodes);
    TAILQ_INIT(&lru->order);
    for (size_t i = 0; i < maximum; i++)
        TAILQ_INSERT_TAIL(&lru->order, &lru->nodes[i], order);
    return lru;
}

void locked_lru_destroy(struct locked_lru *lru)
{
    pthread_mutex_destroy(&lru->lock);
    free(lru->nodes);
    free(lru->chains);
    free(lru);
}

static struct chain *chain_of(struct locked_lru *lru, uint64_t key)
{
    return &lru->chains[scramble(key) & (lru->chain_count - 1)];
}

static struct lru_node *search(struct chain *chain, uint64_t key)
{
    struct lru_node *node = LIST_FIRST(chain);

    while (node && node->key != key)
        node = LIST_NEXT(node, chain);
    return node;
}

static void make_newest(struct locked_lru *lru, struct lru_node *node)
{
    TAILQ_REMOVE(&lru->order, node, order);
    TAILQ_INSERT_TAIL(&lru->order, node, order);
}

void *locked_lru_get(struct locked_lru *lru, uint64_t key)
{
    struct chain *chain = chain_of(lru, key);
    void *value = NULL;

    pthread_mutex_lock(&lru->lock);
    struct lru_node *node = search(chain, key);
    if (node) {
        make_newest(lru, node);
        value = node->value;
    }
    pthread_mutex_unlock(&lru->lock);
    return value;
}

void locked_lru_put(struct locked_lru *lru, uint64_t key, void *value)
{
    struct chain *chain = chain_of(lru, key);

    pthread_mutex_lock(&lru->lock);
    struct lru_node *node = search(chain, key);
    if (!node) {
        node = TAILQ_FIRST(&lru->order);
        if (node->value)
            LIST_REMOVE(node, chain);
        node->key = key;
        LIST_INSERT_HEAD(chain, node, chain);
    }
    node->value = value;
    make_newest(lru, node);
    pthread_mutex_unlock(&lru->lock);
}
