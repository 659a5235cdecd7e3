"""Files alternate their channels sample by sample, and the flowgraph keeps them apart."""

from collections.abc import Sequence

import numpy as np
from numba import njit

_FULL_SCALE = np.float32(32768)


@njit(cache=True, nogil=True)
def _split_four(
    frames: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray
) -> None:
    for n in range(a.size):
        a[n], b[n], c[n], d[n] = (
            frames[4 * n],
            frames[4 * n + 1],
            frames[4 * n + 2],
            frames[4 * n + 3],
        )


def split_channels(frames: np.ndarray, out: Sequence[np.ndarray], at: int) -> None:
    """Copy complex64 `frames` (samples, channels) into one array per channel, from `at` on."""
    rows = [row[at : at + len(frames)] for row in out]
    if len(rows) == 4:
        # The usual case, in one pass instead of four.
        _split_four(frames.reshape(-1).view(np.int64), *(row.view(np.int64) for row in rows))
    else:
        for channel, row in enumerate(rows):
            row[:] = frames[:, channel]


@njit(cache=True, nogil=True)
def _round_in_place(values: np.ndarray, out: np.ndarray) -> None:
    for n in range(values.size):
        whole = min(
            max(np.rint(values[n] * _FULL_SCALE), -_FULL_SCALE), _FULL_SCALE - np.float32(1)
        )
        values[n], out[n] = whole / _FULL_SCALE, np.int16(whole)


def join_channels(samples: np.ndarray, as_integers: bool) -> np.ndarray:
    """Frames (samples, channels) as cf32, or as ci16, in which case `samples` is rounded too."""
    frames = np.empty(samples.shape[::-1], np.int32 if as_integers else np.complex64)
    for channel, row in enumerate(samples):
        if as_integers:
            integers = np.empty(2 * len(row), np.int16)
            _round_in_place(row.view(np.float32), integers)
            row = integers.view(np.int32)
        frames[:, channel] = row
    return frames
