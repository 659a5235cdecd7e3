"""Arithmetic on one value per period, which works alike on arrays and on `PeriodTable`s.

An hour has millions of periods. What is made from an array is an array; what is made from a table
is a table, and is worked out a block at a time when it is read.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from sdr_app.records.period_table import BLOCK_ROWS, PeriodTable, row_blocks

_BLOCKS_KEPT = 3


def mapped(function: Callable[..., np.ndarray], *columns: Any) -> Any:
    """`function(*columns)`, for a function that treats each period by itself."""
    if all(isinstance(column, np.ndarray) for column in columns):
        return function(*columns)
    return PeriodTable(
        len(columns[0]), lambda start, stop: function(*(each[start:stop] for each in columns))
    )


def field(rows: Any, name: str) -> Any:
    return mapped(lambda part: part[name], rows)


def indices_like(column: Any) -> Any:
    """0, 1, 2 and so on, as many as `column` has values."""
    if isinstance(column, np.ndarray):
        return np.arange(len(column))
    return PeriodTable(len(column), np.arange)


def paired(function: Callable[[np.ndarray, np.ndarray], np.ndarray], column: Any) -> Any:
    """`function(earlier, later)` of each value and the next, and so one value fewer."""
    if isinstance(column, np.ndarray):
        return function(column[:-1], column[1:])

    def read(start: int, stop: int) -> np.ndarray:
        values = column[start : stop + 1]
        return function(values[:-1], values[1:])

    return PeriodTable(len(column) - 1, read)


def where(mask: Any) -> np.ndarray:
    """The indices at which `mask` is true."""
    found = (np.flatnonzero(part) + n * BLOCK_ROWS for n, part in enumerate(row_blocks(mask)))
    return np.concatenate([np.zeros(0, int), *found])


def total(column: Any) -> float:
    return sum(float(part.sum(dtype=float)) for part in row_blocks(column))


def bounds(column: Any) -> tuple[Any, Any]:
    """The least and the greatest value."""
    lows, highs = zip(*((part.min(), part.max()) for part in row_blocks(column)), strict=True)
    return min(lows), max(highs)


def span(column: Any) -> Any:
    low, high = bounds(column)
    return high - low


def selected(rows: Any, mask: Any) -> Any:
    """`rows[mask]`."""
    if isinstance(rows, np.ndarray):
        return rows[mask]
    # How many are selected before each block.
    before = np.cumsum([0, *map(np.count_nonzero, row_blocks(mask))])

    def read(start: int, stop: int) -> np.ndarray:
        parts = [rows[:0]]
        for block in range(np.searchsorted(before, start, "right") - 1, len(before) - 1):
            if before[block] >= stop:
                break
            if before[block + 1] > before[block]:
                place = slice(block * BLOCK_ROWS, (block + 1) * BLOCK_ROWS)
                wanted = np.flatnonzero(mask[place])[
                    max(start - before[block], 0) : stop - before[block]
                ]
                parts.append(rows[place][wanted])
        return np.concatenate(parts)

    return PeriodTable(int(before[-1]), read)


def remembering(rows: Any) -> Any:
    """`rows`, with the blocks that were read last kept for the next reader."""
    if isinstance(rows, np.ndarray):
        return rows
    block = lru_cache(_BLOCKS_KEPT)(lambda n: rows[n * BLOCK_ROWS : (n + 1) * BLOCK_ROWS])

    def read(start: int, stop: int) -> np.ndarray:
        first, last = start // BLOCK_ROWS, max(start, stop - 1) // BLOCK_ROWS
        parts = [
            block(n)[max(start - n * BLOCK_ROWS, 0) : stop - n * BLOCK_ROWS]
            for n in range(first, last + 1)
        ]
        return np.concatenate(parts)

    return PeriodTable(len(rows), read)
