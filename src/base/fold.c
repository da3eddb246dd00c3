#include "base/fold.h"

#include <locale.h>
#include <pthread.h>
#include <wctype.h>

#include "base/text.h"

static locale_t unicode; /* stays 0 on a system without this locale, which then folds only ASCII */

static void load_locale(void)
{
    unicode = newlocale(LC_CTYPE_MASK, "C.UTF-8", 0);
}

/* Returns the next character in lower case, and moves past it. */
static uint32_t fold_next(const char **name)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    uint32_t code = (unsigned char)**name;
    int length = code < 0x80 ? 0 : text_decode(*name, &code);
    if (length == 0) {
        code = (unsigned char)*(*name)++;
        return code >= 'A' && code <= 'Z' ? code + ('a' - 'A') : code;
    }
    *name += length;
    pthread_once(&once, load_locale);
    return unicode ? towlower_l(code, unicode) : code;
}

uint64_t fold_hash(const char *name, uint64_t seed)
{
    uint64_t hash = seed ^ UINT64_C(0xcbf29ce484222325);
    while (*name)
        hash = (hash ^ fold_next(&name)) * UINT64_C(0x100000001b3);
    return hash;
}
