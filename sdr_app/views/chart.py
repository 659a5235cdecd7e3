"""A figure as plain data, which `svg` draws for the report and `figures` draws for papers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

Range = tuple[float, float]


@dataclass(frozen=True)
class Line:
    """Points joined by a line, which NaN breaks. `width` and `dots` are sizes in points."""

    x: np.ndarray
    y: np.ndarray
    colour: str = "#000000"
    label: str = ""
    dash: str = "solid"
    width: float = 1.2
    dots: float = 0.0


@dataclass(frozen=True)
class Band:
    """A shaded range of x."""

    x: Range
    colour: str
    label: str


@dataclass(frozen=True)
class Heatmap:
    """`values` (y, x) that fill the axes, bottom row first, coloured over `scale`; NaN is blank."""

    values: np.ndarray
    scale: Range
    label: str


@dataclass(frozen=True)
class Chart:
    """One pair of axes. A range that is not given fits the lines."""

    x_label: str
    y_label: str
    lines: Sequence[Line] = ()
    band: Band | None = None
    heatmap: Heatmap | None = None
    x_range: Range | None = None
    y_range: Range | None = None
    title: str = ""
    legend: Literal["upper left", "upper right", "lower right"] = "upper right"

    def ranges(self) -> tuple[Range, Range]:
        return (
            self.x_range or _fitting([line.x for line in self.lines]),
            self.y_range or _fitting([line.y for line in self.lines]),
        )


def _fitting(parts: list[np.ndarray]) -> Range:
    values = np.concatenate(parts)
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    margin = max(0.05 * (high - low), 1e-4 * abs(high)) or 0.5
    return low - margin, high + margin
