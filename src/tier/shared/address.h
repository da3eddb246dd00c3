/* The list of servers, as the `shared` option gives it. */
#ifndef CREMAFS_TIER_SHARED_ADDRESS_H
#define CREMAFS_TIER_SHARED_ADDRESS_H

#include "tier/tiers.h"

struct address {
    char host[254];
    uint16_t port;
};

/* Reads HOST:PORT+[IPV6]:PORT+... Returns their number, or logs the fault and gives -EINVAL. */
int addresses_parse(const char *list, struct address addresses[TIER_MAX_SERVERS]);

#endif
