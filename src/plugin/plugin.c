#include "plugin/plugin.h"

#include <dlfcn.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/units.h"

/* The struct as version 1 first had it. */
#define LEAST_HOOKS_BYTES (offsetof(struct crema_plugin, stop) + sizeof(void (*)(void *)))

static void log_for_plugin(const char *message)
{
    log_line("writer: %s", message);
}

/* The library is never closed: it may have started threads, or registered handlers. */
static const struct crema_plugin *find_hooks(const char *path)
{
    void *library = dlopen(path, RTLD_NOW | RTLD_LOCAL);
    const struct crema_plugin *hooks = library ? dlsym(library, "crema_plugin") : NULL;

    if (!library)
        log_error("cannot load the writer: %s", dlerror());
    else if (!hooks)
        log_error("%s is not a plug-in: it does not define crema_plugin", path);
    else if (hooks->version != CREMA_PLUGIN_VERSION)
        log_error("%s is a plug-in of version %u; build it with this cremafs's header, version %d",
                  path, hooks->version, CREMA_PLUGIN_VERSION);
    else if (hooks->struct_size < LEAST_HOOKS_BYTES)
        log_error("%s must set struct_size to sizeof(struct crema_plugin)", path);
    else
        return hooks;
    return NULL;
}

/* Whatever a plug-in returns that is not 0 is a refusal. */
static int as_errno(int result)
{
    return result == 0 || (result < 0 && result >= -EHWPOISON) ? result : -EPERM;
}

struct plugin *plugin_load(const char *path, const char *argument, const char *backing,
                           const char *mount_point)
{
    const struct crema_plugin *hooks = find_hooks(path);
    if (!hooks)
        return NULL;
    struct plugin *plugin = calloc(1, sizeof(*plugin));
    if (!plugin) {
        log_error("cannot load the writer: out of memory");
        return NULL;
    }
    plugin->path = path;
    memcpy(&plugin->hooks, hooks, min_u64(hooks->struct_size, sizeof(*hooks)));
    plugin->setup = (struct crema_plugin_setup){
        .struct_size = sizeof(plugin->setup),
        .argument = argument ? argument : "",
        .backing = backing,
        .mount_point = mount_point,
        .log = log_for_plugin,
    };
    turns_init(&plugin->turns);
    return plugin;
}

bool plugin_start(struct plugin *plugin)
{
    if (!plugin)
        return true;
    plugin->state = NULL;
    int error =
        plugin->hooks.start ? as_errno(plugin->hooks.start(&plugin->setup, &plugin->state)) : 0;
    if (error)
        log_error("the writer %s did not start: %s", plugin->path, strerror(-error));
    plugin->is_running = !error;
    return !error;
}

void plugin_stop(struct plugin *plugin)
{
    if (plugin && atomic_exchange(&plugin->is_running, false) && plugin->hooks.stop)
        plugin->hooks.stop(plugin->state);
}

void plugin_free(struct plugin *plugin)
{
    plugin_stop(plugin);
    free(plugin);
}

int plugin_ask(const struct plugin *plugin, const struct crema_op *op)
{
    if (!plugin->is_running)
        return -EIO;
    int error = plugin->hooks.before ? as_errno(plugin->hooks.before(plugin->state, op)) : 0;
    /* On ENOSYS the kernel would never again send that kind of request. */
    return error == -ENOSYS ? -EOPNOTSUPP : error;
}

void plugin_tell(const struct plugin *plugin, const struct crema_op *op, int error)
{
    if (plugin->is_running && plugin->hooks.after)
        plugin->hooks.after(plugin->state, op, error);
}
