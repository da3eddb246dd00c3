#include "base/fold.h"

#include "base/text.h"

/* Returns the next character in lower case, and moves past it. */
static uint32_t fold_next(const char **name)
{
    uint32_t code;
    int length = text_decode(*name, &code);
    *name += length ? length : 1;
    return length ? text_lower(code) : code;
}

uint64_t fold_hash(const char *name, uint64_t seed)
{
    uint64_t hash = seed ^ UINT64_C(0xcbf29ce484222325);
    while (*name)
        hash = (hash ^ fold_next(&name)) * UINT64_C(0x100000001b3);
    return hash;
}
