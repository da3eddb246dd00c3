#include "open/early_opens.h"

#include <stdlib.h>

struct early_open {
    struct list link;
    struct contents *contents; /* with a reference to its node */
    struct opened opened;
    uint64_t identity, offered_ns;
};

static struct early_open *early_open_at(struct list *link)
{
    return container_of(link, struct early_open, link);
}

static struct early_open *find(const struct contents *contents)
{
    assert_held(&contents->files->tree->lock);
    list_for_each (link, &contents->files->early_opens)
        if (early_open_at(link)->contents == contents)
            return early_open_at(link);
    return NULL;
}

static struct opened withdraw(struct early_open *early)
{
    struct contents *contents = early->contents;
    struct opened opened = early->opened;

    list_remove(&early->link);
    free(early);
    contents->files->early_open_count--;
    contents->closing_ns = clock_now_ns();
    node_put(contents->files->tree, contents->node);
    return opened;
}

bool early_open_offer(struct contents *contents, struct opened opened, uint64_t identity)
{
    struct open_files *files = contents->files;

    early_open_close(contents);
    struct early_open *early =
        files->early_open_count < files->most_early_opens ? malloc(sizeof(*early)) : NULL;
    if (!early)
        return false;
    *early = (struct early_open){
        .contents = contents, .opened = opened, .identity = identity, .offered_ns = clock_now_ns()};
    descriptor_get(opened.descriptor);
    node_get(contents->node);
    list_append(&files->early_opens, &early->link);
    files->early_open_count++;
    return true;
}

struct opened early_open_take(struct contents *contents, uint64_t identity)
{
    struct early_open *early = find(contents);
    bool is_fit = early && early->identity == identity &&
                  early->opened.generation == file_generation(contents->file);

    return is_fit ? withdraw(early) : (struct opened){0};
}

void early_open_close(struct contents *contents)
{
    struct early_open *early = find(contents);
    if (early)
        descriptor_retire(withdraw(early).descriptor);
}

bool early_opens_close(struct open_files *files, uint64_t before_ns)
{
    unsigned count = files->early_open_count;

    assert_held(&files->tree->lock);
    list_for_each (link, &files->early_opens)
        if (early_open_at(link)->offered_ns < before_ns)
            descriptor_retire(withdraw(early_open_at(link)).descriptor);
    return files->early_open_count < count;
}
