/*
 * libcrema's own policy and hash, without the concurrent table around them. It gives the hits of a
 * cache with the same seed, keyed by 32-bit page numbers, that is maintained after each request.
 */
#include <errno.h>
#include <stdlib.h>

#include "cache/hash.h"
#include "cache/policy.h"
#include "replay.h"

int replay_policy(const struct trace *trace, struct replay_run *run)
{
    struct policy *policy = policy_create(&(struct policy_config){
        .maximum = run->pages, .seed = run->seed, .fixed_window = run->policy->fixed_window});
    struct policy_node *nodes = calloc(trace->page_count, sizeof(*nodes));
    int error = policy && nodes ? 0 : -ENOMEM;
    struct hash_secret secret;
    bool rejected;

    hash_secret_init(&secret, run->seed);
    for (uint32_t i = 0; i < trace->request_count && !error; i++) {
        uint32_t page = trace->requests[i];

        replay_progress(trace, run, i);
        /* The weight doubles as the mark of a resident page. */
        if (nodes[page].weight) {
            run->hits++;
            policy_touch(policy, &nodes[page]);
        } else {
            nodes[page].hash = hash_bytes(&secret, &page, sizeof(page));
            nodes[page].weight = 1;
            policy_add(policy, &nodes[page]);
        }
        for (struct policy_node *loser; (loser = policy_evict(policy, &rejected));)
            loser->weight = 0;
    }
    /* Without memory for its history the policy still runs, but its hits would differ. */
    if (!error && trace->page_count > run->pages && policy_sizes(policy).history_bytes == 0)
        error = -ENOMEM;
    policy_destroy(policy);
    free(nodes);
    return error;
}
