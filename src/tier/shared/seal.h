/*
 * The keys and values that memcached sees. It lets anyone read and write anything, so a key says
 * nothing of its file, and a value opens only with the key file and under the key it was made for.
 */
#ifndef CREMAFS_TIER_SHARED_SEAL_H
#define CREMAFS_TIER_SHARED_SEAL_H

#include "tier/naming.h"

enum {
    ITEM_KEY_LENGTH = 32,
    SEAL_KEY_BYTES = 32,
    SEAL_NONCE_BYTES = 24,
    SEAL_OVERHEAD_BYTES = 64
};

struct item_key {
    char text[ITEM_KEY_LENGTH + 1];
};

struct sealer {
    uint8_t key[SEAL_KEY_BYTES];
    uint64_t numbering;
};

/* One item in the clear. */
struct item {
    const struct tier_name *name;
    struct item_key key;
    size_t bytes;
    uint64_t loaded_wall_ns;
};

/* Reads the key file, and gives `naming` its shared key. Logs why it fails. */
int sealer_init(struct sealer *sealer, const struct tiers_config *config,
                struct tier_naming *naming);
struct item_key seal_item_key(const struct tier_name *name, uint64_t item);
/* Writes item->bytes + SEAL_OVERHEAD_BYTES. `nonce` starts out random, and is stepped. */
void seal(const struct sealer *sealer, const struct item *item, const char *data,
          uint8_t nonce[SEAL_NONCE_BYTES], char *value);
/*
 * Writes item->bytes, and sets the load time. Gives -EBADMSG for a value that is forged, swapped or
 * damaged, and -ESTALE for a valid one of another file that had the same path and version.
 */
int unseal(const struct sealer *sealer, struct item *item, const char *value, size_t value_bytes,
           char *data);

#endif
