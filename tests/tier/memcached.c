#include "memcached.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define PROGRAM "/usr/bin/memcached"
#define PORT_FILE "port"

struct test_server test_servers[3];

bool memcached_is_installed(void)
{
    return access(PROGRAM, X_OK) == 0;
}

void start_server(struct test_server *server)
{
    char port[16];
    snprintf(port, sizeof(port), "%d", server->port ? (int)server->port : -1); /* -1: any */
    char *arguments[] = {PROGRAM, "-l", "127.0.0.1", "-p", port, "-t", "1", "-u", "root", NULL};
    char *environment[] = {"MEMCACHED_PORT_FILENAME=" PORT_FILE, NULL};
    server->pid = fork();
    if (server->pid == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        _exit(execve(PROGRAM, arguments, environment));
    }
    await(access(PORT_FILE, F_OK) == 0);
    char line[64] = "";
    FILE *file = fopen(PORT_FILE, "re");
    require(file && fgets(line, sizeof(line), file) && unlink(PORT_FILE) == 0);
    fclose(file);
    server->port = strtoul(line + strlen("TCP INET: "), NULL, 10);
}

void kill_server(struct test_server *server)
{
    if (server->pid)
        require(kill(server->pid, SIGKILL) == 0 && waitpid(server->pid, NULL, 0) == server->pid);
    server->pid = 0;
}

static void kill_servers(void)
{
    for (size_t i = 0; i < COUNT_OF(test_servers); i++)
        kill_server(&test_servers[i]);
}

TCase *make_shared_topic(const char *name)
{
    TCase *topic = make_topic(name);
    tcase_add_checked_fixture(topic, NULL, kill_servers);
    return topic;
}

void start_shared(unsigned server_count)
{
    static char list[64];
    for (unsigned i = 0, length = 0; i < server_count; i++) {
        start_server(&test_servers[i]);
        length += snprintf(list + length, sizeof(list) - length, "%s127.0.0.1:%u", i ? "+" : "",
                           test_servers[i].port);
    }
    scratch_write("key", "0123456789abcdef0123456789abcdef");
    require(chmod("key", 0600) == 0);
    config.disk_path = NULL;
    config.shared_servers = list;
    config.shared_key_path = "key";
    config.shared_name = "tree";
    restart();
    drain();
}

memcached_st *open_client(const struct test_server *server)
{
    memcached_st *client = memcached_create(NULL);
    require(memcached_server_add(client, "127.0.0.1", server->port) == MEMCACHED_SUCCESS);
    return client;
}

uint64_t count_items(const struct test_server *server)
{
    memcached_st *client = open_client(server);
    memcached_return_t result;
    memcached_stat_st *stats = memcached_stat(client, NULL, &result);
    require(stats && result == MEMCACHED_SUCCESS);
    uint64_t item_count = stats->curr_items;
    memcached_stat_free(client, stats);
    memcached_free(client);
    return item_count;
}

struct owned_publication {
    struct tier_publication publication;
    const char *pages[TIER_MAX_RUN_PAGES];
    char memory[];
};

static void release(struct tier_publication *publication)
{
    free(container_of(publication, struct owned_publication, publication));
}

bool publish_run(const struct test_file *file, uint64_t first_page, unsigned page_count)
{
    struct descriptor *source;
    int fd = openat(backing->top->fd, file->path, O_RDONLY | O_CLOEXEC);
    require(backing_adopt_file(backing, fd, O_RDONLY, backing->traits, &source) == 0);
    struct owned_publication *owned = malloc(sizeof(*owned) + page_count * config.page_bytes);
    owned->publication = (struct tier_publication){
        .name = file->name,
        .status = file->status,
        .source = source,
        .loaded_wall_ns = file->loaded_wall_ns,
        .first_page = first_page,
        .page_count = page_count,
        .pages = owned->pages,
        .release = release,
    };
    for (unsigned place = 0; place < page_count; place++) {
        make_page(file, first_page + place, owned->memory + place * config.page_bytes);
        owned->pages[place] = owned->memory + place * config.page_bytes;
    }
    bool is_taken = tiers_publish(tiers, &owned->publication);
    if (!is_taken)
        free(owned);
    descriptor_put(source);
    return is_taken;
}

void publish(const struct test_file *file)
{
    unsigned run_pages = MIB / config.page_bytes + 1;
    for (uint64_t first = 0; first < file->page_count; first += run_pages) {
        require(publish_run(file, first, min_u64(run_pages, file->page_count - first)));
        drain();
    }
}
