/* Lays out one frame of `top` as lines of text. It knows nothing of terminals. */
#ifndef CREMACTL_FRAME_H
#define CREMACTL_FRAME_H

#include "watch.h"

/* A byte below STYLE_END in the text sets the style, up to the line's end. Names hold none. */
enum style {
    STYLE_PLAIN = 1,
    STYLE_LABEL,
    STYLE_HEADING,
    STYLE_GOOD,
    STYLE_FAIR,
    STYLE_BAD,
    STYLE_COOL,
    STYLE_END
};

struct canvas {
    int columns, rows;  /* lines can still be longer or more, and are then to be cut off */
    bool is_screen;     /* else there is no graph, and names are not shortened */
    const char *notice; /* ends the first line */
};

/* Returns text to be freed, or NULL without memory. */
char *frame_compose(const struct watch *watch, const struct canvas *canvas);

#endif
