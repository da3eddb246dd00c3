/* The whole terminal, through ncurses. */
#ifndef CREMACTL_SCREEN_H
#define CREMACTL_SCREEN_H

#include "frame.h"

enum screen_event {
    SCREEN_CALM,
    SCREEN_RESIZED,
    SCREEN_QUIT
};

/* Returns false if standard output is no terminal, or one that cannot place its cursor. */
bool screen_open(void);
void screen_close(void);
struct canvas screen_canvas(void);
/* Cuts off what does not fit. */
void screen_draw(const char *frame);
enum screen_event screen_wait(int milliseconds);

#endif
