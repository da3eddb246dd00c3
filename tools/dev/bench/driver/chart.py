"""The results as an SVG chart: one panel of bars a row, each on its own linear scale."""

import textwrap
from html import escape

from .contenders import CREMAFS
from .report import Report, measured, number, wanted
from .results import Result
from .rows import LABELS

COLUMNS = 2
MARGIN, PANEL_WIDTH, NAME_WIDTH, BAR_WIDTH, LINE_HEIGHT = 16, 460, 100, 270, 17
CAPTION_CHARACTERS = 130
OURS, YARDSTICK, OTHERS = "#b5651d", "#44607a", "#b4bcc4"
VERDICT_COLOURS = {"met": "#1a7f37", "missed": "#cf222e", "not measured": "#666"}


def text(x: float, line: int, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{line * LINE_HEIGHT}" {style}>{escape(words)}</text>'


def panel(result: Result) -> list[str]:
    """One string a line."""
    row = result.row
    key = row.details[0] if row.details else row.rate
    values = {name: result.figure(name, key) for name in result.outcomes}
    largest = max(value or 0 for value in values.values())
    lines = [text(0, 1, row.title, 'font-weight="bold"'), text(0, 2, LABELS[key], 'fill="#666"')]
    for name, value in values.items():
        line = len(lines) + 1
        width = BAR_WIDTH * value / largest if value and value > 0 else 0
        colour = OURS if name == CREMAFS else YARDSTICK if name in row.judged() else OTHERS
        lines.append(text(0, line, name)
                     + f'<rect x="{NAME_WIDTH}" y="{line * LINE_HEIGHT - 11}" width="{width:.1f}" '
                       f'height="13" fill="{colour}"/>'
                     + text(NAME_WIDTH + width + 5, line, number(value) or "failed"))
    for verdict in result.verdicts():
        words = f"{verdict.word()}: {measured(verdict)} (target {wanted(verdict)})"
        lines.append(text(0, len(lines) + 1, words, f'fill="{VERDICT_COLOURS[verdict.word()]}"'))
    return lines


def as_svg(report: Report) -> str:
    panels = [panel(result) for result in report.results]
    parts = []
    line = 1
    for first in range(0, len(panels), COLUMNS):
        side_by_side = panels[first:first + COLUMNS]
        for column, lines in enumerate(side_by_side):
            x, y = MARGIN + column * PANEL_WIDTH, line * LINE_HEIGHT
            parts += [f'<g transform="translate({x} {y})">', *lines, "</g>"]
        line += max(map(len, side_by_side)) + 1
    for words in textwrap.wrap(report.machine_line(), CAPTION_CHARACTERS):
        line += 1
        parts.append(text(MARGIN, line, words, 'fill="#666"'))
    width, height = 2 * MARGIN + COLUMNS * PANEL_WIDTH, line * LINE_HEIGHT + MARGIN
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">',
        '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>", ""])
