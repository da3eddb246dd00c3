/* top on the whole screen. */
#ifndef CREMACTL_LIVE_H
#define CREMACTL_LIVE_H

#include "commands.h"
#include "frame.h"

#if CREMA_HAS_NCURSES
/* Runs until the user quits or `*error` is set. Returns false if there is no screen to draw on. */
bool live_show(const struct request *request, struct watch *watch, int *error);
#else
#define live_show(request, watch, error) false
#endif

#endif
