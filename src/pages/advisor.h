/* Forecasts the hit ratio at other budgets from live reads. Any thread may call at any time. */
#ifndef CREMAFS_PAGES_ADVISOR_H
#define CREMAFS_PAGES_ADVISOR_H

#include <stdint.h>

#include "base/ioctls.h"

struct advisor;

/* `seed` decides which pages are sampled. Returns NULL without memory. */
struct advisor *advisor_create(uint64_t size_bytes, unsigned page_shift, uint64_t seed);
/* Accepts NULL. */
void advisor_destroy(struct advisor *advisor);

/* Once for each read, with the pages that count as hits or misses. Its lock is a leaf. */
void advisor_note(struct advisor *advisor, uint64_t file_id, uint64_t first_page,
                  unsigned page_count);
/* For reads that the kernel served from `lent_bytes` of data, without our knowing which pages. */
void advisor_note_kernel_hits(struct advisor *advisor, uint64_t page_count, uint64_t lent_bytes);
/* Zeroes the counts. The simulated caches keep their contents, as the real one does. */
void advisor_reset(struct advisor *advisor);
/* Starts afresh around another budget. */
void advisor_resize(struct advisor *advisor, uint64_t size_bytes);
void advisor_forecast(struct advisor *advisor, struct control_advice *advice);

#endif
