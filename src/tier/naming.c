#include "tier/naming.h"

#include <endian.h>
#include <libmount/libmount.h>
#include <sodium.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

/* Where the backing's files come from. */
struct origin {
    char source[PATH_MAX];
    char sub_path[2 * PATH_MAX]; /* of the backing's top, below the source's */
    char host[HOST_NAME_MAX + 1], machine_id[64];
};

#define HASH_TEXTS(digest, secret, ...) \
    hash_texts(digest, secret, (const char *const[]){__VA_ARGS__, NULL})

static void hash_texts(uint8_t digest[NAMING_KEY_BYTES], const uint8_t *secret,
                       const char *const *texts)
{
    crypto_generichash_blake2b_state hash;
    crypto_generichash_blake2b_init(&hash, secret, secret ? NAMING_KEY_BYTES : 0, NAMING_KEY_BYTES);
    for (; *texts; texts++)
        crypto_generichash_blake2b_update(&hash, (const uint8_t *)*texts, strlen(*texts) + 1);
    crypto_generichash_blake2b_final(&hash, digest, NAMING_KEY_BYTES);
}

static const char *below(const char *path, const char *top)
{
    return strcmp(top, "/") == 0 ? path + (path[1] == '\0') : path + strnlen(path, strlen(top));
}

static void find_source(const struct backing *backing, struct origin *origin)
{
    struct libmnt_table *table = mnt_new_table_from_file(MOUNT_TABLE);
    struct libmnt_iter *position = mnt_new_iter(MNT_ITER_FORWARD);

    for (struct libmnt_fs *mount;
         table && position && mnt_table_next_fs(table, position, &mount) == 0;) {
        const char *source = mnt_fs_get_source(mount);
        const char *root = mnt_fs_get_root(mount);
        if (mnt_fs_get_id(mount) != backing->mount.id || !source || !root)
            continue;
        snprintf(origin->source, sizeof(origin->source), "%s", source);
        snprintf(origin->sub_path, sizeof(origin->sub_path), "%s%s", below(root, "/"),
                 below(backing->path, backing->mount.point));
    }
    mnt_free_iter(position);
    mnt_unref_table(table);
}

static void find_host(struct origin *origin)
{
    gethostname(origin->host, sizeof(origin->host) - 1);
    FILE *file = fopen("/etc/machine-id", "re");
    if (!file)
        return;
    if (!fgets(origin->machine_id, sizeof(origin->machine_id), file))
        origin->machine_id[0] = '\0';
    fclose(file);
}

static bool starts_with(const char *text, const char *start)
{
    return strncmp(text, start, strlen(start)) == 0;
}

bool source_names_a_server(const char *source)
{
    static const char *const this_host[] = {":", "localhost:", "localhost/", "127.", "[::1]"};
    bool is_share = starts_with(source, "//");
    if (!is_share && (source[0] == '/' || !strchr(source, ':')))
        return false;
    const char *at_sign = memchr(source, '@', strcspn(source, ":"));
    const char *server = at_sign ? at_sign + 1 : source + (is_share ? 2 : 0);
    for (size_t i = 0; i < COUNT_OF(this_host); i++)
        if (starts_with(server, this_host[i]))
            return false;
    return true;
}

/* A source such as "tmpfs" or "s3fs" is the same for every tree of its type. */
static bool names_a_tree(const char *source)
{
    return strpbrk(source, ":/") && strcmp(source, "/dev/fuse") != 0;
}

void naming_init(struct tier_naming *naming, const struct backing *backing, uint64_t page_bytes)
{
    const struct mount_info *mount = &backing->mount;
    struct origin origin = {0};
    find_source(backing, &origin);
    find_host(&origin);
    *naming = (struct tier_naming){
        .page_bytes = page_bytes,
        .is_host_local = !source_names_a_server(origin.source),
        .has_stable_inodes = backing->traits->numbering == NUMBERS_LAST,
        .has_stable_births = !backing->traits->copies_up,
    };

    /* A local device's name can change from boot to boot. */
    HASH_TEXTS(naming->keys[TIER_DISK], NULL, backing->path, mount->type,
               starts_with(origin.source, "/dev/") ? "" : origin.source, origin.sub_path);

    if (naming->is_host_local)
        HASH_TEXTS(naming->default_tree, NULL, origin.source, origin.sub_path, origin.host,
                   origin.machine_id, names_a_tree(origin.source) ? "" : backing->path);
    else
        HASH_TEXTS(naming->default_tree, NULL, origin.source, origin.sub_path);

    uint8_t numbering[NAMING_KEY_BYTES];
    if (starts_with(mount->type, "nfs")) /* the server hands the numbers out */
        HASH_TEXTS(numbering, NULL, origin.source);
    else
        HASH_TEXTS(numbering, naming->keys[TIER_DISK], origin.host, origin.machine_id);
    memcpy(&naming->numbering, numbering, sizeof(naming->numbering));
}

void naming_set_shared_key(struct tier_naming *naming, const uint8_t secret[NAMING_KEY_BYTES],
                           const char *tree_name)
{
    char default_name[2 * NAMING_KEY_BYTES + 1];
    sodium_bin2hex(default_name, sizeof(default_name), naming->default_tree, NAMING_KEY_BYTES);
    HASH_TEXTS(naming->keys[TIER_SHARED], secret, tree_name ? "given" : "found",
               tree_name ? tree_name : default_name);
}

bool naming_trusts_inode(const struct tier_naming *naming, const struct status *status)
{
    return naming->has_stable_inodes && status->traits->numbering == NUMBERS_LAST &&
           !status->is_numbered_by_client;
}

void naming_name(const struct tier_naming *naming, const char *path, size_t path_bytes,
                 const struct status *status, bool with_inode, struct tier_name *name)
{
    const struct narrow_stat *stat = &status->stat;
    *name = (struct tier_name){
        .file_bytes = stat->st_size,
        .inode = with_inode ? stat->st_ino : 0,
    };
    for (unsigned kind = 0; kind < TIER_KINDS; kind++) {
        /* Renaming a folder changes no stamp in it, so path and version alone can be ambiguous. */
        bool is_local = kind == TIER_DISK && with_inode;
        const uint64_t fields[] = {
            htole64(naming->page_bytes),
            htole64(stat->st_size),
            htole64(stat->st_mtim.tv_sec),
            htole64(stat->st_mtim.tv_nsec),
            htole64(stat->st_ctim.tv_sec),
            htole64(stat->st_ctim.tv_nsec),
            htole64(is_local ? stat->st_ino : 0),
            htole64(is_local && naming->has_stable_births ? status->birth_wall_ns : 0),
        };
        crypto_generichash_blake2b_state hash;
        crypto_generichash_blake2b_init(&hash, naming->keys[kind], NAMING_KEY_BYTES,
                                        TIER_DIGEST_BYTES);
        crypto_generichash_blake2b_update(&hash, (const uint8_t *)fields, sizeof(fields));
        crypto_generichash_blake2b_update(&hash, (const uint8_t *)path, path_bytes);
        crypto_generichash_blake2b_final(&hash, name->digests[kind], TIER_DIGEST_BYTES);
    }
}
