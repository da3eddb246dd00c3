/* A loaded plug-in. crema/plugin.h has the contract, which fs/hook.h keeps. */
#ifndef CREMAFS_PLUGIN_PLUGIN_H
#define CREMAFS_PLUGIN_PLUGIN_H

#include <crema/plugin.h>

#include "plugin/turns.h"

struct plugin {
    struct crema_plugin hooks; /* those that its version lacks are NULL */
    struct crema_plugin_setup setup;
    void *state;
    struct turns turns;
};

/* Loads and starts it. Returns NULL, having logged why. The strings must outlive the plug-in. */
struct plugin *plugin_load(const char *path, const char *argument, const char *backing,
                           const char *mount_point);
/* Accepts NULL. */
void plugin_stop(struct plugin *plugin);

/* Returns 0, or a negative errno that the kernel will pass on as it is. */
int plugin_ask(const struct plugin *plugin, const struct crema_op *op);
void plugin_tell(const struct plugin *plugin, const struct crema_op *op, int error);

#endif
