/*
 * Per-path rules: all that the layers above see of them. docs/rules.md describes the file.
 *
 * A set of rules never changes once made, so any thread that holds a reference may match with it.
 */
#ifndef CREMAFS_RULES_RULES_H
#define CREMAFS_RULES_RULES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    RULES_MAX_FILE_BYTES = 1 << 20,
    RULES_MAX_COUNT = 1000,
    RULES_MAX_PATTERN_BYTES = 1024,
    RULES_ERROR_BYTES = 320
};

enum rule_setting {
    RULE_TTL = 1 << 0,
    RULE_EXPIRE_AFTER_WRITE = 1 << 1,
    RULE_EXPIRE_AFTER_ACCESS = 1 << 2,
    RULE_PIN = 1 << 3,
    RULE_NOCACHE = 1 << 4,
};

/* A field that `given` does not name is zero, and the mount's own option holds. */
struct rule_settings {
    unsigned given;                                         /* of enum rule_setting */
    bool pin, nocache;                                      /* never both */
    uint64_t ttl_ns;                                        /* up to FOREVER_NS */
    uint64_t expire_after_write_ns, expire_after_access_ns; /* 0: off */
};

struct rules_error {
    unsigned line; /* 0 if the file as a whole is at fault */
    char text[RULES_ERROR_BYTES];
};

struct rules;

/* Each gives one reference; or a negative errno, and `error`. The second may block. */
int rules_parse(const void *bytes, size_t size, struct rules **rules, struct rules_error *error);
int rules_read(const char *path, struct rules **rules, struct rules_error *error);

/* The rest accept NULL, as a set of no rules. */
struct rules *rules_get(struct rules *rules);
void rules_put(struct rules *rules);
size_t rules_count(const struct rules *rules);
/* The settings that any rule gives. */
unsigned rules_given(const struct rules *rules);

/*
 * What holds for a path below the top, such as "data/a.bin"; "" is the top. Slashes at either end
 * make no difference. It takes no lock and allocates nothing, and its cost grows with the number of
 * rules, so keep the result.
 */
struct rule_settings rules_match(const struct rules *rules, const char *path);

#endif
