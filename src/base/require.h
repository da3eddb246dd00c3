#ifndef CREMAFS_BASE_REQUIRE_H
#define CREMAFS_BASE_REQUIRE_H

/* For a checker, which returns the text of the first invariant that is broken, or NULL. */
#define REQUIRE(condition)     \
    do {                       \
        if (!(condition))      \
            return #condition; \
    } while (0)

#endif
