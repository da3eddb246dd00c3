/* A loaded plug-in. crema/plugin.h has the contract, which check/change.h keeps. */
#ifndef CREMAFS_PLUGIN_PLUGIN_H
#define CREMAFS_PLUGIN_PLUGIN_H

#include <crema/plugin.h>
#include <stdatomic.h>

#include "plugin/turns.h"

struct plugin {
    struct crema_plugin hooks; /* those that its version lacks are NULL */
    struct crema_plugin_setup setup;
    const char *path;
    void *state;
    atomic_bool is_running; /* if not, every change is refused */
    struct turns turns;
};

/* Returns NULL, having logged why. The strings must outlive the plug-in. */
struct plugin *plugin_load(const char *path, const char *argument, const char *backing,
                           const char *mount_point);
/* These three accept NULL. The first logs a failure, and may follow a stop. */
bool plugin_start(struct plugin *plugin);
void plugin_stop(struct plugin *plugin);
void plugin_free(struct plugin *plugin);

/* Returns 0, or a negative errno that the kernel will pass on as it is. */
int plugin_ask(const struct plugin *plugin, const struct crema_op *op);
void plugin_tell(const struct plugin *plugin, const struct crema_op *op, int error);

#endif
