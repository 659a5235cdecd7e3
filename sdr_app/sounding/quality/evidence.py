"""The test that a fit shows the code. docs/signal-processing.md derives it."""

from functools import lru_cache

import numpy as np
from scipy import special

from sdr_app.sounding import thresholds


def expected_taps(profile: np.ndarray) -> np.ndarray:
    """The taps worth testing for a weak signal: those within 6 dB of the strongest so far."""
    return np.flatnonzero(profile >= 0.25 * np.nan_to_num(profile).max())


@lru_cache(maxsize=256)
def _least_ratio(terms: int, free_chips: int) -> float:
    by_chance = special.fdtri(2 * terms, 2 * free_chips, 1 - thresholds.FALSE_ALARM_RATE)
    return max(float(by_chance), thresholds.LEAST_WINDOW_OVER_NOISE)


def stands_out(
    link_power: np.ndarray, taps: int, tap_noise: np.ndarray, free_chips: int
) -> np.ndarray:
    """Which periods hold more in some taps than noise would put there.

    Args:
        link_power: (periods, rx, tx) power summed over that many `taps`.
        tap_noise: (periods, rx) one tap's variance, measured on `free_chips` of residual.
    """
    ratios = link_power.mean(axis=2) / (taps * tap_noise + 1e-300)
    # Interference is the same on every chain, so more chains do not count as more terms.
    return ratios.mean(axis=1) > _least_ratio(link_power.shape[2] * max(taps, 1), free_chips)


def is_weak(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether noise could hide that a burst fills only part of a period. Chains are last."""
    return signal.sum(axis=-1) < 10 ** (thresholds.PARTIAL_PERIOD_SNR_DB / 10) * noise.sum(axis=-1)
