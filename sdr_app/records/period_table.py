"""The rows of a location that is too long to hold in memory."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

#: Some 2 MB at four receivers, and 17 s of the default waveform.
BLOCK_ROWS = 1 << 14


class PeriodTable:
    """Stands in for an array with a row or a value for each period, read a block at a time.

    It is indexed like the array: by a column's name, a row's number, a slice, a mask, or rising
    row numbers. Only what is asked for is held in memory.

    Args:
        read: gives the rows from `start` up to `stop`.
    """

    def __init__(self, count: int, read: Callable[[int, int], np.ndarray]) -> None:
        self._count, self._read = count, read
        self.dtype = read(0, 0).dtype

    def __len__(self) -> int:
        return self._count

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self._read(0, self._count)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            column = np.empty(self._count, self.dtype[key])
            for at in range(0, self._count, BLOCK_ROWS):
                column[at : at + BLOCK_ROWS] = self[at : at + BLOCK_ROWS][key]
            return column
        if isinstance(key, int | np.integer):
            at = range(self._count)[key]
            return self._read(at, at + 1)[0]
        if isinstance(key, slice):
            start, stop, step = key.indices(self._count)
            if step == 1:
                return self._read(start, max(start, stop))
            return self._gather(np.arange(start, stop, step))
        key = np.asarray(key)
        return self._gather(np.flatnonzero(key) if key.dtype == bool else key)

    def _gather(self, numbers: np.ndarray) -> np.ndarray:
        rows = np.empty(len(numbers), self.dtype)
        blocks = numbers // BLOCK_ROWS
        for block in np.unique(blocks):
            inside = np.flatnonzero(blocks == block)
            wanted = numbers[inside]
            first = int(wanted.min())
            rows[inside] = self._read(first, int(wanted.max()) + 1)[wanted - first]
        return rows


def table_of(count: int, read: Callable[[int, int], np.ndarray]) -> Any:
    """The rows as an array if they are few, and else as a `PeriodTable`."""
    return read(0, count) if count <= BLOCK_ROWS else PeriodTable(count, read)


def row_blocks(rows: Any) -> Iterator[np.ndarray]:
    """An array of rows or a `PeriodTable`, in pieces that fit in memory."""
    return (rows[at : at + BLOCK_ROWS] for at in range(0, len(rows), BLOCK_ROWS))
