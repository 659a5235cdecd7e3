"""Finding where a signal that is sent in bursts starts and stops."""

import numpy as np


def _cell_powers(samples: np.ndarray, cell: int) -> np.ndarray:
    """The power in each run of `cell` samples, summed over chains and without the DC offset."""
    cells = samples[:, : samples.shape[1] // cell * cell].reshape(len(samples), -1, cell)
    parts = cells.view(cells.real.dtype)
    with np.errstate(all="ignore"):
        squares = np.einsum("rck,rck->c", parts, parts).astype(float) / cell
        means = np.nan_to_num(cells @ np.ones(cell, cells.dtype) / cell, posinf=0, neginf=0)
        # A cell's own mean is no DC offset: a short cell may hold a run of equal chips.
        dc = means.mean(axis=1, keepdims=True, dtype=complex)
        powers = squares + np.sum(np.abs(means - dc) ** 2 - np.abs(means) ** 2, axis=0)
    # The quick way fails on damaged samples, and where the DC offset is nearly all there is.
    doubtful = ~(np.isfinite(powers) & (powers > 1e-3 * squares))
    cleaned = np.nan_to_num(cells[:, doubtful], posinf=0, neginf=0).astype(complex)
    powers[doubtful] = np.mean(np.abs(cleaned - dc[..., None]) ** 2, axis=2).sum(axis=0)
    # Zeros in place of lost samples have no DC offset either.
    return np.fmin(powers, squares)


def _cell(period_samples: int) -> int:
    return int(np.clip(period_samples // 128, 8, 64))


def _rise(samples: np.ndarray, at: int, cell: int, threshold: float) -> int:
    """The sample near `at` from which power stays above `threshold`."""
    start = max(at - cell, 0)
    near = np.nan_to_num(samples[:, start : at + 2 * cell], posinf=0, neginf=0)
    excess = np.sum(np.abs(near.astype(complex)) ** 2, axis=0) - threshold
    return start + int(np.argmin(np.concatenate([[0], np.cumsum(excess)])))


def onsets(samples: np.ndarray, period_samples: int) -> list[int]:
    """Where `samples` (rx, n) rise from quiet and stay up for a whole period."""
    cell = _cell(period_samples)
    powers = _cell_powers(samples, cell)
    need = max(period_samples // cell - 2, 1)
    if len(powers) <= need:
        return []
    sustained = np.lib.stride_tricks.sliding_window_view(powers, need).min(axis=1)
    threshold = sustained.max() / 3
    rises = np.flatnonzero(
        (sustained[1:] > threshold) & (powers[: len(sustained) - 1] <= threshold)
    )
    found = (_rise(samples, (int(i) + 1) * cell, cell, threshold) for i in rises)
    return [at for at in found if at + period_samples <= samples.shape[1]]


def after_silence(period: np.ndarray, signal_level: float) -> int | None:
    """The sample just after the last silence in a period, or None if it has none.

    `signal_level` is the mean square, summed over chains, while the transmitter is on.
    """
    length = period.shape[1]
    cell = _cell(length)
    quiet = np.flatnonzero(_cell_powers(period, cell) < signal_level / 5)
    if not len(quiet):
        return None
    end = (int(quiet[-1]) + 1) * cell
    return length if end + cell > length else max(_rise(period, end, cell, signal_level / 4), 1)
