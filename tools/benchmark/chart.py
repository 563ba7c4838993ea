"""Draws the ratios of speed as an SVG: a bar for each, from 1× on a logarithmic axis."""

import math
from collections.abc import Iterator, Sequence
from html import escape

from .model import Line, Row
from .report import all_lines, number
from .results import Result

WIDTH = 920
LINE_HEIGHT = 16
TOP = 72
PEER_RIGHT = 410
AXIS_LEFT, AXIS_RIGHT = 420, 850
OCTAVES = 4  # to each side of 1×; a longer bar is cut there
COLOURS = {"met": "#0072b2", "missed": "#d55e00", "": "#999999"}


def x_of(ratio: float) -> float:
    octaves = math.log2(min(max(ratio, 2**-OCTAVES), 2**OCTAVES))
    return round(AXIS_LEFT + (octaves + OCTAVES) / (2 * OCTAVES) * (AXIS_RIGHT - AXIS_LEFT), 1)


def text(x: float, y: float, words: str, anchor: str = "start", weight: str = "normal") -> str:
    style = f'text-anchor="{anchor}" font-weight="{weight}"'
    return f'<text x="{x}" y="{y}" {style}>{escape(words)}</text>'


def box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:g}" y="{y:g}" width="{width:g}" height="{height:g}" fill="{colour}"/>'


def frame(height: int) -> Iterator[str]:
    yield box(0, 0, WIDTH, height, "white")
    yield text(10, 22, "The speed of sifs as a multiple of each peer's", weight="bold")
    keys = [("met", "target met"), ("missed", "target missed"), ("", "no target")]
    for at, (verdict, words) in enumerate(keys):
        yield box(AXIS_LEFT + at * 120, 12, 12, 11, COLOURS[verdict])
        yield text(AXIS_LEFT + at * 120 + 18, 22, words)
    yield box(AXIS_LEFT + 360, 10, 2, 15, "black")
    yield text(AXIS_LEFT + 368, 22, "target")
    for octave in range(-OCTAVES, OCTAVES + 1):
        x = x_of(2**octave)
        yield box(x - 0.5, TOP - 16, 1, height - TOP + 8, "#e4e4e4" if octave else "#666666")
        yield text(x, TOP - 22, f"{2**octave}×" if octave >= 0 else f"1/{2**-octave}", "middle")


def bar(line: Line, y: int) -> Iterator[str]:
    left, right = sorted([x_of(1), x_of(line.judged)])
    yield text(PEER_RIGHT, y, line.peer, "end")
    yield box(left, y - 10, max(right - left, 1), 11, COLOURS[line.verdict])
    if line.target:
        yield box(x_of(line.target.bound) - 1, y - 12, 2, 15, "black")
    yield text(WIDTH - 10, y, number(line.judged) + "×", "end")


def draw(rows: Sequence[Row], kept: dict[str, Result]) -> str:
    """Shows each ratio of speed that has a target, and each beside ext4."""
    shapes: list[str] = []
    y = TOP
    for row in rows:
        lines = [
            line
            for line in (all_lines(row, kept[row.name]) if row.name in kept else [])
            if line.measure.unit.endswith("/s") and line.peer
            if line.target or line.peer == "ext4"
        ]
        if not lines:
            continue
        shapes.append(text(10, y, row.summary, weight="bold"))
        for at, line in enumerate(lines):
            y += LINE_HEIGHT
            if at == 0 or line.measure is not lines[at - 1].measure:
                shapes.append(text(22, y, line.measure.title))
            shapes += bar(line, y)
        y += LINE_HEIGHT + 6
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {y}" width="{WIDTH}" '
        'font-family="sans-serif" font-size="12">'
    )
    return "\n".join([opening, *frame(y), *shapes, "</svg>\n"])
