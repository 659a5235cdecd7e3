"""Statistics of a power delay profile."""

import numpy as np
from scipy import fft


def summed_power(tensors: np.ndarray) -> np.ndarray:
    """Each tap's power (rx, tx, delay), summed over complex `tensors` (snapshot, rx, tx, delay)."""
    parts = np.ascontiguousarray(tensors).view(tensors.real.dtype)
    squares = np.einsum("n...,n...->...", parts, parts).astype(float)
    return squares[..., ::2] + squares[..., 1::2]


def strongest_taps(profile: np.ndarray, count: int) -> slice:
    """The `count` consecutive taps that hold the most power."""
    first = int(np.argmax(np.convolve(profile, np.ones(count), "valid")))
    return slice(first, first + count)


def mean_and_spread(power: np.ndarray, axis_values: np.ndarray) -> tuple[float, float]:
    """The power-weighted mean and RMS spread, in the unit of `axis_values`."""
    mean = np.average(axis_values, weights=power)
    return float(mean), float(np.sqrt(np.average((axis_values - mean) ** 2, weights=power)))


def coherence_bandwidth_hz(
    profile: np.ndarray, spacing_s: float, level: float = 0.5
) -> float | None:
    """Where frequency correlation first falls to `level`; None if it never does in the band."""
    profile = np.trim_zeros(profile)
    points = fft.next_fast_len(max(min(64 * len(profile), 1 << 22), 4096), real=True)
    correlation = np.abs(np.fft.rfft(profile, points)) / profile.sum()
    below = np.flatnonzero(correlation <= level)
    if not len(below):
        return None
    before, after = correlation[below[0] - 1], correlation[below[0]]
    return float((below[0] - (level - after) / (before - after)) / (points * spacing_s))
