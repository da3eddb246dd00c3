#include "base/huge.h"

#include <sys/mman.h>

char *huge_map(size_t bytes)
{
    char *wide = mmap(NULL, bytes + HUGE_PAGE_BYTES, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (wide == MAP_FAILED)
        return NULL;
    size_t lead_bytes = HUGE_PAGE_BYTES - (uintptr_t)wide % HUGE_PAGE_BYTES;
    munmap(wide, lead_bytes);
    if (lead_bytes < HUGE_PAGE_BYTES)
        munmap(wide + lead_bytes + bytes, HUGE_PAGE_BYTES - lead_bytes);
    madvise(wide + lead_bytes, bytes, MADV_HUGEPAGE);
    return wide + lead_bytes;
}
