#include "fs/shortcut.h"

#include <limits.h>
#include <unistd.h>

#include "fs/contents.h"

/* Short, since a descriptor keeps a filesystem below the top from being unmounted. */
#define LONGEST_LIFE_NS (250 * MILLISECOND_NS)

static uint64_t life_ns(const struct node *directory)
{
    return min_u64(LONGEST_LIFE_NS, directory->ttl_ns / 4);
}

static struct shortcut *slot_of(struct fs *fs, const struct node *directory)
{
    return &fs->shortcuts[directory->id % MAX_SHORTCUTS];
}

/* Returns a reference, or NULL. */
static struct descriptor *find(struct fs *fs, const struct node *directory)
{
    tree_lock(&fs->tree);
    const struct shortcut *slot = slot_of(fs, directory);
    bool is_good = slot->node_id == directory->id && node_first_name(directory) &&
                   slot->walked_ns >= fs->backing->found_ns &&
                   clock_now_ns() < slot->walked_ns + life_ns(directory);
    struct descriptor *found = is_good ? descriptor_get(slot->descriptor) : NULL;
    tree_unlock(&fs->tree);
    return found;
}

int shortcut_pin_directory(struct fs *fs, struct node *directory, struct pin *pin)
{
    if (directory == fs->tree.root || life_ns(directory) == 0)
        return pin_node(fs, directory, pin, NULL);
    struct descriptor *descriptor = find(fs, directory);
    if (!descriptor) {
        uint64_t walked_ns = clock_now_ns();
        int error = pin_node(fs, directory, pin, NULL);
        if (error || pin->shared)
            return error;
        error = descriptor_adopt(&fs->backing->closer, pin->fd, &descriptor);
        if (error)
            return error;
        tree_lock(&fs->tree);
        struct shortcut *slot = slot_of(fs, directory);
        descriptor_put(slot->descriptor);
        *slot = (struct shortcut){directory->id, walked_ns, descriptor_get(descriptor)};
        tree_unlock(&fs->tree);
    }
    *pin = (struct pin){.fd = descriptor->fd, .shared = descriptor};
    return 0;
}

/* Returns a descriptor number, or a negative one if anything is not as it was. */
static int step_to(struct fs *fs, struct node *parent, const char *name, const struct status *known)
{
    struct status found;
    struct pin pin;

    if (shortcut_pin_directory(fs, parent, &pin) < 0)
        return -1;
    int fd = backing_step(pin.fd, name);
    pin_release(&pin);
    if (fd >= 0 &&
        (backing_identify(fs->backing, fd, &found) < 0 || !status_same_inode(known, &found))) {
        close(fd);
        return -1;
    }
    return fd;
}

int shortcut_pin_node(struct fs *fs, struct node *node, struct pin *pin)
{
    char name[NAME_MAX + 1];

    tree_lock(&fs->tree);
    struct descriptor *held = node->contents ? contents_any_descriptor(node->contents) : NULL;
    const struct entry *entry = held || node->moves ? NULL : node_first_name(node);
    struct node *parent = entry && entry->parent != fs->tree.root ? entry->parent : NULL;
    struct status known = node->status;
    if (parent) {
        parent->references++;
        snprintf(name, sizeof(name), "%s", entry->name);
    }
    tree_unlock(&fs->tree);
    descriptor_put(held);

    *pin = (struct pin){.fd = parent ? step_to(fs, parent, name, &known) : -1};
    node_put(fs, parent);
    return pin->fd >= 0 ? 0 : pin_node(fs, node, pin, NULL);
}

void shortcuts_close(struct fs *fs, uint64_t until_ns)
{
    tree_lock(&fs->tree);
    for (struct shortcut *slot = fs->shortcuts; slot < fs->shortcuts + MAX_SHORTCUTS; slot++) {
        if (slot->descriptor && slot->walked_ns <= until_ns) {
            descriptor_put(slot->descriptor);
            *slot = (struct shortcut){0};
        }
    }
    tree_unlock(&fs->tree);
}

void shortcuts_expire(struct fs *fs)
{
    shortcuts_close(fs, clock_now_ns() - LONGEST_LIFE_NS);
}
