/*
 * Keeps the name .crema in the kernel's cache. A look-up of a name that is not there needs the top
 * folder's lock, which a change that hangs would hold. Renewing one that is there does not.
 */
#ifndef CREMAFS_KERNEL_CONTROL_ENTRY_H
#define CREMAFS_KERNEL_CONTROL_ENTRY_H

#include "kernel/kernel.h"

/* Starts a look-up in the background, if the kernel has had none, or has forgotten it. */
void control_entry_keep(struct kernel *kernel);
void control_entry_note_forget(struct kernel *kernel);
/* Whether a request comes from that look-up, which needs nothing from the backing. */
bool control_entry_is_asking(const struct kernel *kernel, pid_t thread);

#endif
