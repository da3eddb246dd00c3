#include "screen.h"

#include <curses.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <wchar.h>

#include "base/text.h"

#define CONTROL(letter) ((letter)&0x1f)

static SCREEN *screen;
static attr_t attributes[STYLE_END] = {[STYLE_LABEL] = A_BOLD, [STYLE_HEADING] = A_REVERSE};

static void choose_colours(void)
{
    static const short colours[STYLE_END] = {[STYLE_GOOD] = COLOR_GREEN,
                                             [STYLE_FAIR] = COLOR_YELLOW,
                                             [STYLE_BAD] = COLOR_RED,
                                             [STYLE_COOL] = COLOR_CYAN};
    const char *no_colour = getenv("NO_COLOR");

    if ((no_colour && *no_colour) || !has_colors() || start_color() == ERR ||
        use_default_colors() == ERR)
        return;
    for (int style = STYLE_GOOD; style < STYLE_END; style++) {
        init_pair((short)style, colours[style], -1);
        attributes[style] = COLOR_PAIR(style);
    }
}

bool screen_open(void)
{
    screen = isatty(STDOUT_FILENO) ? newterm(NULL, stdout, stdin) : NULL;
    if (!screen)
        return false;
    if (!tigetstr("cup")) {
        screen_close();
        return false;
    }
    cbreak();
    noecho();
    curs_set(0);
    choose_colours();
    return true;
}

void screen_close(void)
{
    endwin();
    delscreen(screen);
}

struct canvas screen_canvas(void)
{
    return (struct canvas){.columns = COLS, .rows = LINES, .is_screen = true};
}

void screen_draw(const char *frame)
{
    int row = 0;
    int column = 0;

    erase();
    if (COLS < 2) /* ncurses writes the last cell by inserting before it */
        frame = "";
    for (int length; *frame && row < LINES; frame += length ? length : 1) {
        uint32_t code;
        length = text_decode(frame, &code);
        if (code == '\n') {
            attrset(A_NORMAL);
            row++;
            column = 0;
        } else if (code < STYLE_END) {
            attrset(attributes[code]);
        } else {
            int width = wcwidth((wchar_t)code);
            if (column + width <= COLS)
                mvaddnstr(row, column, frame, length);
            column += width;
        }
    }
    attrset(A_NORMAL);
    refresh();
}

static bool has_hung_up(int fd)
{
    return poll(&(struct pollfd){.fd = fd}, 1, 0) > 0;
}

enum screen_event screen_wait(int milliseconds)
{
    int columns = COLS;
    int rows = LINES;

    /* Other input may be at its end, and would never block. ncurses still finds a new size. */
    if (!isatty(STDIN_FILENO))
        napms(milliseconds);
    timeout(milliseconds);
    int key = getch();
    if (key == 'q' || key == 'Q' || has_hung_up(STDOUT_FILENO))
        return SCREEN_QUIT;
    if (key == CONTROL('L'))
        clearok(curscr, TRUE);
    return key == CONTROL('L') || columns != COLS || rows != LINES ? SCREEN_RESIZED : SCREEN_CALM;
}
