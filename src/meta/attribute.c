#include "meta/attribute.h"

#include <stdlib.h>
#include <string.h>

struct attribute *attribute_create(enum attribute_kind kind, const char *name, size_t size,
                                   uint64_t asked_ns)
{
    size_t name_bytes = strlen(name) + 1;
    struct attribute *made = malloc(sizeof(*made) + size + 1 + name_bytes);
    if (!made)
        return NULL;
    *made = (struct attribute){.references = 1, .kind = kind, .checked_ns = asked_ns, .size = size};
    made->data[size] = '\0';
    made->name = memcpy(made->data + size + 1, name, name_bytes);
    return made;
}

struct attribute *attribute_get(struct attribute *attribute)
{
    if (attribute)
        attribute->references++;
    return attribute;
}

void attribute_put(struct attribute *attribute)
{
    if (attribute && --attribute->references == 0)
        free(attribute);
}

struct attribute *attributes_find(struct attribute *list, enum attribute_kind kind,
                                  const char *name)
{
    while (list && (list->kind != kind || strcmp(list->name, name) != 0))
        list = list->next;
    return list;
}

static void remove_first(struct attribute **list)
{
    struct attribute *first = *list;
    *list = first->next;
    first->next = NULL;
    attribute_put(first);
}

void attributes_add(struct attribute **list, struct attribute *attribute)
{
    const struct attribute *older = attributes_find(*list, attribute->kind, attribute->name);
    unsigned kept = 1;
    for (struct attribute **at = list; *at;) {
        if (*at == older || ++kept > MAX_ATTRIBUTES)
            remove_first(at);
        else
            at = &(*at)->next;
    }
    attribute->next = *list;
    *list = attribute_get(attribute);
}

void attributes_clear(struct attribute **list)
{
    while (*list)
        remove_first(list);
}

uint64_t attributes_bytes(const struct attribute *list)
{
    uint64_t bytes = 0;
    for (; list; list = list->next)
        bytes += sizeof(*list) + list->size + strlen(list->name) + ALLOCATION_OVERHEAD_BYTES;
    return bytes;
}
