"""Charts as SVG.

Matplotlib takes a tenth of a second for each figure, and a report has three for every location.
"""

import base64
import io
import math
from collections.abc import Iterator, Sequence
from functools import cache
from html import escape

import numpy as np
from PIL import Image

from sdr_app.views.chart import Chart, Heatmap, Line, Range

# Lengths are in points, as in a figure one column wide.
WIDTH, HEIGHT = 252, 209
_LEFT, _RIGHT, _TOP, _BOTTOM = 40, 10, 7, 30
_SCALE_ROOM, _TITLE_ROOM = 42, 9
_DASHES = {"solid": "none", "dash": "4.5 2", "dot": "1.2 2", "dashdot": "7.5 2 1.2 2"}
_BLANK = 255


def drawing(charts: Sequence[Chart]) -> str:
    """One document with the charts side by side, each `WIDTH` by `HEIGHT`."""
    panels = "".join(
        f'<g transform="translate({WIDTH * at})">{"".join(_panel(chart))}</g>'
        for at, chart in enumerate(charts)
    )
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH * len(charts)} {HEIGHT}" '
        f'font-family="DejaVu Sans, Verdana, sans-serif" font-size="8">{panels}</svg>'
    )


def data_url(charts: Sequence[Chart]) -> str:
    """The `drawing`, as the source of an image in a page."""
    return f"data:image/svg+xml;base64,{base64.b64encode(drawing(charts).encode()).decode()}"


def _ticks(span: Range) -> list[tuple[float, str]]:
    """Round values within `span`: each one's share of the way along it, and its label."""
    low, high = span
    decade = 10.0 ** math.floor(math.log10((high - low) / 7))
    step = next(n * decade for n in (1, 2, 5, 10) if n * decade >= (high - low) / 7)
    numbers = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return [
        ((n * step - low) / (high - low), f"{n * step:.8g}".replace("-", "\u2212")) for n in numbers
    ]


def _text(x: float, y: float, text: str, anchor: str = "middle", upright: bool = True) -> str:
    turn = "" if upright else " rotate(-90)"
    place = f'transform="translate({x:.1f} {y:.1f}){turn}"'
    return f'<text {place} text-anchor="{anchor}">{escape(text)}</text>'


def _frame(x: float, y: float, width: float, height: float) -> str:
    box = f'x="{x}" y="{y}" width="{width}" height="{height}"'
    return f'<rect {box} fill="none" stroke="#000" stroke-width=".8"/>'


def _panel(chart: Chart) -> Iterator[str]:
    top = _TOP + _TITLE_ROOM * bool(chart.title)
    width = WIDTH - _LEFT - _RIGHT - _SCALE_ROOM * bool(chart.heatmap)
    height, bottom = HEIGHT - top - _BOTTOM, HEIGHT - _BOTTOM
    x_range, y_range = chart.ranges()
    marks, grid = [], []
    for share, label in _ticks(x_range):
        x = _LEFT + share * width
        marks.append(f"M{x:.1f} {bottom}v3")
        grid.append(f"M{x:.1f} {top}v{height}")
        yield _text(x, bottom + 12, label)
    for share, label in _ticks(y_range):
        y = bottom - share * height
        marks.append(f"M{_LEFT} {y:.1f}h-3")
        grid.append(f"M{_LEFT} {y:.1f}h{width}")
        yield _text(_LEFT - 5, y + 3, label, "end")
    yield f'<path d="{"".join(marks)}" stroke="#000" stroke-width=".8"/>'
    yield f'<path d="{"".join(grid)}" stroke="#ddd" stroke-width=".8"/>'
    # An inner document clips what it holds to the axes.
    yield f'<svg x="{_LEFT}" y="{top}" width="{width}" height="{height}">'
    yield from _contents(chart, x_range, y_range, width, height)
    yield "</svg>" + _frame(_LEFT, top, width, height)
    yield _text(_LEFT + width / 2, HEIGHT - 5, chart.x_label)
    yield _text(9, top + height / 2, chart.y_label, upright=False)
    yield _text(_LEFT + width / 2, top - 4, chart.title)
    if chart.heatmap:
        yield from _colour_scale(chart.heatmap, _LEFT + width + 6, top, height)


def _contents(
    chart: Chart, x_range: Range, y_range: Range, width: float, height: float
) -> Iterator[str]:
    def across(values: np.ndarray) -> np.ndarray:
        return (values - x_range[0]) / (x_range[1] - x_range[0]) * width

    if heatmap := chart.heatmap:
        low, high = heatmap.scale
        yield _picture((heatmap.values - low) / (high - low), 0, 0, width, height)
    if band := chart.band:
        left, right = across(np.array(band.x))
        yield _shade(band.colour, left, 0, right - left, height)
    for line in chart.lines:
        down = (y_range[1] - line.y) / (y_range[1] - y_range[0]) * height
        yield _stroke(line, across(line.x), down)
    yield from _legend(chart, width, height)


def _shade(colour: str, x: float, y: float, width: float, height: float) -> str:
    box = f'x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}"'
    return f'<rect {box} fill="{colour}" opacity=".2"/>'


def _stroke(line: Line, x: np.ndarray, y: np.ndarray) -> str:
    drawn = np.isfinite(x + y)
    follows = np.r_[False, drawn[:-1]][drawn].tolist()
    points = [f"{a:.1f} {b:.1f}" for a, b in np.c_[x, y][drawn].tolist()]
    path = "".join("ML"[joined] + point for joined, point in zip(follows, points, strict=True))
    style = f'fill="none" stroke="{line.colour}" stroke-linejoin="round"'
    text = (
        f'<path d="{path}" {style} stroke-width="{line.width}" '
        f'stroke-dasharray="{_DASHES[line.dash]}"/>'
    )
    if line.dots:
        dots = "".join(f"M{point}h0" for point in points)
        text += f'<path d="{dots}" {style} stroke-width="{line.dots}" stroke-linecap="round"/>'
    return text


def _legend(chart: Chart, width: float, height: float) -> Iterator[str]:
    entries = [each for each in (chart.band, *chart.lines) if each and each.label]
    if not entries:
        return
    wide, high = 26 + 4.1 * max(len(each.label) for each in entries), 4 + 10 * len(entries)
    x = 4 if "left" in chart.legend else width - wide - 4
    y = 4 if "upper" in chart.legend else height - high - 4
    yield f'<g transform="translate({x:.1f} {y:.1f})" font-size="7">'
    yield f'<rect width="{wide:.1f}" height="{high}" fill="#fff" opacity=".9" stroke="#ccc"/>'
    for row, entry in enumerate(entries):
        middle = 7 + 10 * row
        if isinstance(entry, Line):
            yield _stroke(entry, np.array([4, 18]), np.full(2, middle))
        else:
            yield _shade(entry.colour, 4, middle - 3, 14, 6)
        yield _text(22, middle + 2.5, entry.label, "start")
    yield "</g>"


@cache
def _palette() -> bytes:
    from matplotlib import colormaps

    colours = colormaps["viridis"](np.linspace(0, 1, _BLANK), bytes=True)[:, :3]
    return colours.tobytes() + b"\xff\xff\xff"


def _picture(shares: np.ndarray, x: float, y: float, width: float, height: float) -> str:
    """An image of `shares` (y, x), bottom row first, from 0 to 1 along the colour scale."""
    levels = np.where(np.isnan(shares), _BLANK, np.clip(shares, 0, 1) * (_BLANK - 1))
    image = Image.fromarray(levels[::-1].round().astype(np.uint8))
    image.putpalette(_palette())
    data = io.BytesIO()
    image.save(data, "png")
    return (
        f'<image x="{x}" y="{y}" width="{width}" height="{height}" preserveAspectRatio="none" '
        'style="image-rendering:pixelated" '
        f'href="data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}"/>'
    )


def _colour_scale(heatmap: Heatmap, x: float, top: float, height: float) -> Iterator[str]:
    yield _picture(np.linspace(0, 1, _BLANK)[:, None], x, top, 7, height)
    yield _frame(x, top, 7, height)
    for share, label in _ticks(heatmap.scale):
        yield _text(x + 10, top + (1 - share) * height + 3, label, "start")
    yield _text(WIDTH - 6, top + height / 2, heatmap.label, upright=False)
