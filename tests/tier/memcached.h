/* Real memcached servers on loopback, which end with the test. */
#ifndef CREMAFS_TESTS_TIER_MEMCACHED_H
#define CREMAFS_TESTS_TIER_MEMCACHED_H

#include <libmemcached/memcached.h>

#include "fixture.h"

struct test_server {
    pid_t pid;
    unsigned port;
};

extern struct test_server test_servers[3];

bool memcached_is_installed(void);
TCase *make_shared_topic(const char *name);
/* Starts servers, and restarts the tiers with them and no disk. */
void start_shared(unsigned server_count);
/* On its old port, if it has had one. */
void start_server(struct test_server *server);
void kill_server(struct test_server *server);
/* A client of our own, to see and spoil what a server holds. */
memcached_st *open_client(const struct test_server *server);
uint64_t count_items(const struct test_server *server);

/* Returns whether it was taken. */
bool publish_run(const struct test_file *file, uint64_t first_page, unsigned page_count);
void publish(const struct test_file *file);

#endif
