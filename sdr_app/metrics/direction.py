"""The azimuth of one path at one array, and the spread of several paths' azimuths."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from sdr_app.metrics.arrays import azimuth_grid_deg, steering_vectors


class Direction(NamedTuple):
    """`plane_wave_share` is how much of the path's power one wave from `azimuth_deg` explains."""

    azimuth_deg: float
    error_deg: float
    plane_wave_share: float


def direction(gains: np.ndarray, positions: np.ndarray, noise: float, draws: float) -> Direction:
    """The maximum-likelihood azimuth of a wave in the horizontal plane.

    Args:
        gains: (element, any) the path's gain at each element, for any gain of its own per column.
        positions: (element, 3) in wavelengths.
        noise: the variance of one gain.
        draws: how many columns with independent noise they are worth.
    """
    count = len(positions)
    covariance = gains @ gains.conj().T / gains.shape[1]

    def vectors(azimuths_deg: np.ndarray | float) -> np.ndarray:
        return steering_vectors(positions, np.radians(np.atleast_1d(azimuths_deg)))

    def power(azimuths_deg: np.ndarray | float) -> np.ndarray:
        steering = vectors(azimuths_deg)
        return np.sum(steering.conj() * (covariance @ steering), axis=0).real / count

    grid = azimuth_grid_deg(positions, 721)
    rough, reach = grid[power(grid).argmax()], grid[1] - grid[0]
    bounds = (
        (rough - reach, rough + reach)
        if grid[-1] > 90
        else np.clip([rough - reach, rough + reach], -90, 90)
    )
    best = optimize.minimize_scalar(lambda at: -power(at)[0], bounds=bounds, method="bounded").x
    peak, total = power(best)[0], covariance.trace().real
    # Whatever one wave leaves unexplained disturbs its angle as noise would.
    disturbance = max(noise, (total - peak) / (count - 1))
    wave, slope = vectors(best)[:, 0], (vectors(best + 1e-3) - vectors(best - 1e-3))[:, 0] / 2e-3
    turning = np.sum(np.abs(slope) ** 2) - abs(np.vdot(wave, slope)) ** 2 / count
    signal = max(peak - disturbance, 1e-9 * peak)
    variance = disturbance * peak * count / (2 * draws * signal**2 * turning + 1e-300)
    return Direction(
        float((best + 180) % 360 - 180),
        float(min(np.sqrt(variance), 180)),
        float(np.clip((peak - noise) / max(total - count * noise, 1e-300), 0, 1)),
    )


def angular_spread_deg(azimuths_deg: np.ndarray, powers: np.ndarray) -> float:
    """The power-weighted RMS spread, of angles taken within 180 degrees of their circular mean."""
    phasors = np.exp(1j * np.radians(azimuths_deg))
    apart = np.angle(phasors * np.conj(phasors @ powers), deg=True)
    return float(np.sqrt(np.cov(apart, aweights=powers, ddof=0))) if len(apart) > 1 else 0.0
