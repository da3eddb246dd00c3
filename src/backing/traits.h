/* What differs between kinds of backing. To support a new kind, add a row in traits.c. */
#ifndef CREMAFS_BACKING_TRAITS_H
#define CREMAFS_BACKING_TRAITS_H

#include <stdbool.h>

#include "backing/mounts.h"

/* How a file that was edited is told from one that was replaced. */
enum identity {
    IDENTITY_BY_INODE,  /* by inode number, birth time and file handle */
    IDENTITY_BY_NUMBER, /* a new inode number is a new file, but the same number proves nothing */
    IDENTITY_BY_NAME,   /* not at all: even fstat describes whichever file has the name now */
};

enum numbering {
    NUMBERS_LAST,      /* a file has the same inode number after a remount */
    NUMBERS_PER_MOUNT, /* or only until then */
    NUMBERS_SHIFT,     /* or only while the kernel remembers it, so we show numbers of our own */
};

/* What a listing does for the look-ups that follow it. */
enum listing_effect {
    LISTING_GIVES_NAMES,
    LISTING_FILLS_CACHE, /* of the client, which then answers even a forced stat */
    LISTING_RENEWS,      /* it can be made to fetch attributes, so no stat need be forced */
    LISTING_IS_COSTLY,   /* a request for each name, so only a program may cause one */
};

struct traits {
    const char *types; /* as in the mount table, with a space on either side of each */
    enum identity identity;
    enum numbering numbering;
    enum listing_effect listing;
    bool is_remote;       /* a call can take long, and an open file cannot be removed at once */
    bool reads_in_order;  /* a descriptor is one download, which starts again at each seek */
    bool stamps_late;     /* a write gets its time stamp when it is sent, after it has returned */
    bool caches_names;    /* the client answers look-ups itself until it sees the folder change */
    bool lists_afresh;    /* the client asks the server at each opening of a folder */
    bool check_must_open; /* the client renews attributes only at the first open of a file */
    bool readers_keep_version; /* a write by one descriptor does not show to those open already */
    bool flush_uploads;  /* the whole file, or ends the upload: so only the program may flush */
    bool may_hide_size;  /* a file that shows size 0 can have data */
    bool renumbers_late; /* a renamed file keeps its old name's inode number for a moment */
    bool may_fold_case;
    bool has_ctime; /* a real one, though its inode numbers prove little */
    bool copies_up;
    bool is_automounter; /* a folder in it turns into a mount when it is entered */
};

/* Never NULL. An unknown type gets the most careful traits. */
const struct traits *traits_of(const char *type);
/* `fd` is -1, or a folder to ask if it is a FUSE client of an unknown kind. May block. */
const struct traits *traits_of_mount(const struct mount_info *mount, int fd);
bool traits_are_guessed(const struct traits *traits);

/* A type for which traits_of gives these without asking a filesystem. */
struct traits_type {
    char text[64];
};
struct traits_type traits_type(const struct traits *traits);

static inline bool listing_brings_attributes(const struct traits *traits)
{
    return traits->listing == LISTING_FILLS_CACHE || traits->listing == LISTING_RENEWS;
}

/* Whether a name that a listing lacks can be taken not to exist. */
bool listing_rules_out(const struct traits *traits, const char *name);

#endif
