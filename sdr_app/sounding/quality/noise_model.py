"""How much a fit normally leaves unexplained, and whether a period leaves more."""

import numpy as np

from sdr_app.sounding import thresholds
from sdr_app.sounding.estimation.period_fit import Fit

_INTERFERENCE_RISE = 10 ** (thresholds.INTERFERENCE_RISE_DB / 10)
# A parabola follows fading to within this share, but leaves far more of a step.
_UNFITTED_VARIATION = 0.02
# Fading varies from period to period, so this many times the most yet seen is still usual.
_FADING_MARGIN = 3


class NoiseModel:
    """Each chain's noise floor, and an allowance for fading that the estimator does not fit.

    Args:
        free_chips: the residual's degrees of freedom.
        fits_motion: the estimator takes the fading out of the residual itself.
    """

    def __init__(self, fit: Fit, free_chips: int, fits_motion: bool) -> None:
        self._floor = np.median(fit.noise_cells(), axis=1)
        self._snr = fit.signal.sum() / (self._floor.sum() + 1e-30)
        self._fading = np.minimum(fit.variation, 0.3 * fit.signal) * (not fits_motion)
        self._slack = 1.15 + 6 / np.sqrt(free_chips)

    def is_usual(self, noise: np.ndarray, signal: np.ndarray, variation: np.ndarray) -> np.ndarray:
        """Which periods need no closer look, from (periods, rx) powers."""
        fading = _FADING_MARGIN * self._fading + _UNFITTED_VARIATION * variation
        limit = self._slack * self._floor + fading
        return np.all(noise <= limit + 2e-6 * signal.mean(axis=1)[:, None], axis=1)

    def is_exceeded(self, fit: Fit) -> bool:
        """Whether a still channel would leave more unexplained than noise does, on any chain."""
        return bool(np.any(fit.noise + fit.variation > self._slack * self._floor))

    def learn_block(self, noise: np.ndarray, signal: np.ndarray) -> None:
        """Lower the floor and the allowance, if a block (periods, rx) did not need them."""
        highest = noise.max(axis=0)
        needed = np.maximum(highest - self._slack * self._floor, 0)
        self._fading = np.minimum(self._fading, np.maximum(0.8 * self._fading, needed))
        if len(noise) >= thresholds.LASTING_PERIODS and np.any(highest < self._floor / 2):
            self._floor = np.minimum(self._floor, highest)
            self._snr = signal.sum(axis=1).mean() / (self._floor.sum() + 1e-30)

    def learn_fit(self, fit: Fit, fits_motion: bool) -> bool:
        """Adopt a period that was looked at closely and found sound. True if the floor rose."""
        floor = np.median(fit.noise_cells(), axis=1)
        has_risen = bool(np.any(floor > self._slack * self._floor))
        self._floor = np.maximum(self._floor, floor)
        excess = fit.noise - self._floor
        unfitted = excess + fit.variation * (not fits_motion)
        if excess.sum() > fit.variation.sum():
            # A parabola explains most of any fading, so this is a burst that was too small to
            # matter. It must not excuse a larger one in the periods that follow.
            material = thresholds.MATERIAL_SHARE * fit.signal.mean()
            unfitted = np.minimum(unfitted, material / _FADING_MARGIN)
        self._fading = np.maximum(self._fading, unfitted)
        return has_risen

    def disturbed_chains(self, fit: Fit, skip_chips: int) -> tuple[np.ndarray, np.ndarray]:
        """The chains (rx,) that hold more than noise and fading: in bursts, and steadily."""
        cells = fit.noise_cells(skip_chips)
        noise, calm = cells.mean(axis=1), cells.min(axis=1)
        material = thresholds.MATERIAL_SHARE * fit.signal.mean() + 0.1 * fit.variation
        in_bursts = (cells.max(axis=1) > 2 * calm) & (noise - 1.2 * calm > material)
        # A change of gain lifts signal and noise alike, and harms nothing.
        floor = self._floor * max(fit.signal.sum() / (self._snr * self._floor.sum() + 1e-30), 1)
        return in_bursts, (noise > _INTERFERENCE_RISE * floor) & (noise - floor > material)


def noisy_start(noise: np.ndarray, signal: np.ndarray, variation: np.ndarray) -> int:
    """How many of a location's first periods (periods, rx) the later ones show to be disturbed.

    The first periods set the noise floor, so interference that covers them shows only later.
    """
    floor = np.quantile(noise, 0.2, axis=0)
    mean_signal = signal.mean(axis=1, keepdims=True)
    floor = floor * np.maximum(mean_signal / np.median(mean_signal), 1)
    is_material = noise - floor > thresholds.MATERIAL_SHARE * mean_signal + 0.1 * variation
    return int(np.argmin(np.any((noise > _INTERFERENCE_RISE * floor) & is_material, axis=1)))
