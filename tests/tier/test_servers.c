#include <stdio.h>
#include <string.h>
#include <sys/wait.h>

#include "memcached.h"
#include "tier/shared/address.h"
#include "tier/shared/servers.h"

static void stall(const struct test_server *server)
{
    require(kill(server->pid, SIGSTOP) == 0 && waitpid(server->pid, NULL, WUNTRACED) > 0);
}

START_TEST(addresses_are_read_as_given)
{
    struct address addresses[TIER_MAX_SERVERS];
    ck_assert_int_eq(addresses_parse("cache-1.example:1+[::1]:65535", addresses), 2);
    ck_assert_str_eq(addresses[0].host, "cache-1.example");
    ck_assert_str_eq(addresses[1].host, "::1");
    ck_assert_uint_eq(addresses[0].port, 1);
    ck_assert_uint_eq(addresses[1].port, 65535);
}

START_TEST(a_bad_list_of_servers_is_refused)
{
    static const char *const lists[] = {"",     "a",    "a:",    ":1",    "a:0",     "a:65536",
                                        "a:1x", "a:-1", "a:1+",  "+a:1",  "::1:1",   "[::1:1",
                                        "[]:1", "/a:1", "a b:1", "a:1:2", "a:000001"};
    for (size_t i = 0; i < COUNT_OF(lists); i++) {
        config.shared_servers = lists[i];
        assert_refused("is not HOST:PORT");
    }
    config.shared_servers = "a:1+b:1+a:1";
    assert_refused("'a:1' is named twice");

    char list[1024] = "a:1";
    for (unsigned port = 2; port <= TIER_MAX_SERVERS + 1; port++)
        snprintf(list + strlen(list), sizeof(list) - strlen(list), "+a:%u", port);
    config.shared_servers = list;
    assert_refused("more than 64");
}

START_TEST(a_file_is_spread_and_neither_order_nor_one_server_less_moves_the_rest)
{
    config.page_bytes = 256 * KIB;
    start_shared(3);
    struct test_file file = create("file", 12 * MIB);
    publish(&file);
    for (unsigned i = 0; i < 3; i++)
        ck_assert_uint_gt(count_items(&test_servers[i]), 0);

    char list[64];
    snprintf(list, sizeof(list), "127.0.0.1:%u+127.0.0.1:%u", test_servers[2].port,
             test_servers[0].port);
    config.shared_servers = list;
    restart();
    ck_assert_uint_eq(fetch(&file), file.page_count - count_items(&test_servers[1]));
}

START_TEST(a_dead_or_stalled_server_costs_one_failure_and_is_tried_again)
{
    config.page_bytes = 256 * KIB;
    start_shared(2);
    struct test_file file = create("file", 8 * MIB);
    publish(&file);
    if (_i)
        stall(&test_servers[1]);
    else
        kill_server(&test_servers[1]);

    ck_assert_uint_eq(fetch(&file), count_items(&test_servers[0]));
    ck_assert_uint_eq(stats_of(TIER_SHARED).servers_up, 1);
    ck_assert_uint_eq(stats_of(TIER_SHARED).errors, 1);
    publish(&file);
    ck_assert_uint_eq(stats_of(TIER_SHARED).drops, file.page_count - count_items(&test_servers[0]));
    ck_assert_uint_eq(count_log_lines(""), 1);

    if (_i)
        require(kill(test_servers[1].pid, SIGCONT) == 0);
    else
        start_server(&test_servers[1]);
    await(stats_of(TIER_SHARED).servers_up == 2);
    publish(&file);
    ck_assert_uint_eq(fetch(&file), file.page_count);
    ck_assert_uint_eq(count_log_lines("is back"), 1);
}

START_TEST(publications_to_a_stalled_server_are_bounded_and_all_let_go)
{
    start_shared(1);
    struct test_file file = create("file", 12 * MIB);
    stall(&test_servers[0]);
    unsigned taken_count = 0;
    for (uint64_t first = 0; first < file.page_count; first += MIB / PAGE)
        taken_count += publish_run(&file, first, MIB / PAGE);
    ck_assert(taken_count > 0 && taken_count <= 6);
    drain();
    ck_assert_uint_eq(stats_of(TIER_SHARED).drops, file.page_count);
    ck_assert_uint_eq(count_log_lines("does not answer"), 1);
}

START_TEST(closing_connections_to_a_stalled_server_waits_for_nothing)
{
    struct tier counters = {0};
    struct servers *servers;
    struct server_conn *connections[40];
    struct item_key key = seal_item_key(&(struct tier_name){0}, 0);
    start_shared(1);
    require(servers_create(config.shared_servers, &counters, &servers) == 0);
    for (size_t i = 0; i < COUNT_OF(connections); i++) {
        connections[i] = server_connect(servers_choose(servers, &key));
        connection_get(connections[i], &key, 1, NULL, NULL);
    }
    for (size_t i = 0; i < COUNT_OF(connections); i++)
        require(connection_finish(connections[i]));

    stall(&test_servers[0]);
    uint64_t start_ns = clock_now_ns();
    servers_destroy(servers);
    ck_assert_uint_lt(clock_now_ns() - start_ns, 5 * SECOND_NS); /* a time-out each would be 10 */
}

START_TEST(with_no_server_up_the_mount_starts_and_a_fetch_is_over_at_once)
{
    start_shared(1);
    stall(&test_servers[0]);
    restart();
    drain();
    ck_assert_uint_eq(count_log_lines("does not answer"), 1);
    struct test_file file = create("file", PAGE);
    struct tier_page page;
    ck_assert(!tiers_fetch(
        tiers, &(struct tier_fetch){.name = file.name, .page_count = 1, .pages = &page}));
}

TCase *server_tests(void)
{
    TCase *topic = make_shared_topic("servers");
    tcase_add_test(topic, addresses_are_read_as_given);
    tcase_add_test(topic, a_bad_list_of_servers_is_refused);
    tcase_add_test(topic, a_file_is_spread_and_neither_order_nor_one_server_less_moves_the_rest);
    tcase_add_loop_test(topic, a_dead_or_stalled_server_costs_one_failure_and_is_tried_again, 0, 2);
    tcase_add_test(topic, publications_to_a_stalled_server_are_bounded_and_all_let_go);
    tcase_add_test(topic, closing_connections_to_a_stalled_server_waits_for_nothing);
    tcase_add_test(topic, with_no_server_up_the_mount_starts_and_a_fetch_is_over_at_once);
    return topic;
}
