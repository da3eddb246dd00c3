/* replay_api MAXIMUM SEED < KEYS prints the hits that libcrema's public API gives. */
#include <crema/cache.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv)
{
    struct crema_config config = {.struct_size = sizeof(config)};
    struct crema_stats stats = {.struct_size = sizeof(stats)};
    struct crema_cache *cache;
    char line[32];
    int error = 0;

    if (argc != 3)
        return 2;
    config.maximum = strtoull(argv[1], NULL, 10);
    config.seed = strtoull(argv[2], NULL, 10);
    if (crema_create(&config, &cache) < 0)
        return 1;
    while (!error && fgets(line, sizeof(line), stdin) && (error = crema_enter(cache)) == 0) {
        uint32_t key = strtoul(line, NULL, 10);
        bool hit = crema_find(cache, &key, sizeof(key), 0) != NULL;

        crema_leave(cache);
        if (!hit)
            error = crema_insert(cache, &key, sizeof(key), line);
        crema_maintain(cache);
    }
    crema_get_stats(cache, &stats);
    printf("%llu\n", (unsigned long long)stats.hits);
    crema_destroy(cache);
    return error != 0;
}
