/* A value is a header, then the item under XChaCha20-Poly1305 with the header and key as its AD. */
#include "tier/shared/seal.h"

#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <sodium.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"

/* Part of every derived key: a new layout of keys or values needs a new one. */
#define KEY_CONTEXT "crema001"
enum {
    NAMING_SUBKEY = 1,
    SEALING_SUBKEY = 2,
    TAG_BYTES = crypto_aead_xchacha20poly1305_ietf_ABYTES
};

struct value_header {
    uint8_t nonce[SEAL_NONCE_BYTES];
    uint64_t loaded_wall_ns;   /* little-endian */
    uint64_t numbering, inode; /* both as keyed hashes */
};

struct associated_data {
    struct value_header header;
    char key[ITEM_KEY_LENGTH];
};

_Static_assert(sizeof(struct value_header) + TAG_BYTES == SEAL_OVERHEAD_BYTES,
               "a value has no padding");

/* Returns what is wrong with the file, or NULL. */
static const char *read_key(int fd, uint8_t key[crypto_kdf_KEYBYTES])
{
    struct stat status;
    if (fd < 0 || fstat(fd, &status) < 0)
        return strerror(errno);
    if (!S_ISREG(status.st_mode))
        return "it is not a regular file";
    if (status.st_mode & (S_IRWXG | S_IRWXO))
        return "others can read or change it; run chmod 600 on it";
    if (status.st_uid != geteuid() && status.st_uid != 0)
        return "it belongs to another user, who can read it";
    if (status.st_size != crypto_kdf_KEYBYTES ||
        read(fd, key, crypto_kdf_KEYBYTES) != crypto_kdf_KEYBYTES)
        return "it must hold exactly 32 bytes; make it with head -c 32 /dev/urandom";
    return NULL;
}

int sealer_init(struct sealer *sealer, const struct tiers_config *config,
                struct tier_naming *naming)
{
    if (!config->shared_key_path) {
        log_error("shared needs shared_key, a file of 32 random bytes");
        return -EINVAL;
    }
    uint8_t key[crypto_kdf_KEYBYTES];
    int fd = open(config->shared_key_path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    const char *fault = read_key(fd, key);
    if (fd >= 0)
        close(fd);
    if (fault) {
        log_error("cannot use the key file %s: %s", config->shared_key_path, fault);
        return -EINVAL;
    }
    uint8_t secret[NAMING_KEY_BYTES];
    crypto_kdf_derive_from_key(secret, sizeof(secret), NAMING_SUBKEY, KEY_CONTEXT, key);
    crypto_kdf_derive_from_key(sealer->key, sizeof(sealer->key), SEALING_SUBKEY, KEY_CONTEXT, key);
    naming_set_shared_key(naming, secret, config->shared_name);
    sealer->numbering = naming->numbering;
    sodium_memzero(secret, sizeof(secret));
    sodium_memzero(key, sizeof(key));
    return 0;
}

struct item_key seal_item_key(const struct tier_name *name, uint64_t item)
{
    uint8_t hash[crypto_shorthash_siphashx24_BYTES];
    uint64_t number = htole64(item);
    struct item_key key;
    crypto_shorthash_siphashx24(hash, (const uint8_t *)&number, sizeof(number),
                                name->digests[TIER_SHARED]);
    sodium_bin2hex(key.text, sizeof(key.text), hash, sizeof(hash));
    return key;
}

/* Hashed with the item's key, so that a server cannot tell which items are of one file. */
static uint64_t blind(const struct item *item, uint64_t value)
{
    uint8_t message[ITEM_KEY_LENGTH + sizeof(value)];
    uint64_t hash;
    memcpy(message, item->key.text, ITEM_KEY_LENGTH);
    memcpy(message + ITEM_KEY_LENGTH, &value, sizeof(value));
    crypto_shorthash((uint8_t *)&hash, message, sizeof(message), item->name->digests[TIER_SHARED]);
    return hash;
}

static struct associated_data context_for(const struct sealer *sealer, const struct item *item)
{
    struct associated_data context = {
        .header.numbering = blind(item, sealer->numbering),
        .header.inode = blind(item, htole64(item->name->inode)),
    };
    memcpy(context.key, item->key.text, ITEM_KEY_LENGTH);
    return context;
}

void seal(const struct sealer *sealer, const struct item *item, const char *data,
          uint8_t nonce[SEAL_NONCE_BYTES], char *value)
{
    struct associated_data context = context_for(sealer, item);
    sodium_increment(nonce, SEAL_NONCE_BYTES);
    memcpy(context.header.nonce, nonce, SEAL_NONCE_BYTES);
    context.header.loaded_wall_ns = htole64(item->loaded_wall_ns);
    memcpy(value, &context.header, sizeof(context.header));
    crypto_aead_xchacha20poly1305_ietf_encrypt(
        (uint8_t *)value + sizeof(context.header), NULL, (const uint8_t *)data, item->bytes,
        (const uint8_t *)&context, sizeof(context), NULL, nonce, sealer->key);
}

int unseal(const struct sealer *sealer, struct item *item, const char *value, size_t value_bytes,
           char *data)
{
    if (value_bytes != item->bytes + SEAL_OVERHEAD_BYTES)
        return -EBADMSG;
    struct associated_data context = context_for(sealer, item);
    struct value_header ours = context.header;
    memcpy(&context.header, value, sizeof(context.header));
    if (crypto_aead_xchacha20poly1305_ietf_decrypt(
            (uint8_t *)data, NULL, NULL, (const uint8_t *)value + sizeof(context.header),
            item->bytes + TAG_BYTES, (const uint8_t *)&context, sizeof(context),
            context.header.nonce, sealer->key) < 0)
        return -EBADMSG;
    item->loaded_wall_ns = le64toh(context.header.loaded_wall_ns);
    bool is_another_file =
        context.header.numbering == ours.numbering && context.header.inode != ours.inode;
    return is_another_file ? -ESTALE : 0;
}
