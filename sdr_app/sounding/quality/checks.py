"""Judging periods from their samples alone. docs/data-quality.md gives the reasoning."""

from dataclasses import replace

import numpy as np

from sdr_app.records.periods import Reason
from sdr_app.sounding.estimation.estimator import Estimate
from sdr_app.sounding.estimation.period_fit import Fit, PeriodFitter

# Unexplained power below this share of the signal keeps a tensor's error under -37 dB.
_MATERIAL = 3e-3
_CLIPPED_SHARE = 0.005
_DEAD = 1e-4


class NoiseModel:
    """How much each chain normally leaves unexplained: noise, plus fading within a period."""

    def __init__(self, fit: Fit, degrees_of_freedom: int) -> None:
        self._floor = np.median(fit.noise_cells(), axis=1)
        self._quality = fit.signal.sum() / (self._floor.sum() + 1e-30)
        self._fading = np.minimum(fit.variation, 0.3 * fit.signal)
        self._slack = 1.15 + 6 / np.sqrt(degrees_of_freedom)

    def is_usual(self, noise: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """Which periods need no closer look, from (periods, rx) powers."""
        limit = self._slack * self._floor + 3 * self._fading + 2e-6 * signal.mean(axis=1)[:, None]
        return np.all(noise <= limit, axis=1)

    def learn_block(self, noise: np.ndarray) -> None:
        """Let the allowance for fading shrink when a run (periods, rx) did not need it."""
        needed = np.maximum(noise.max(axis=0) - self._slack * self._floor, 0)
        self._fading = np.minimum(self._fading, np.maximum(0.8 * self._fading, needed))

    def learn_fit(self, fit: Fit) -> None:
        """Adopt a period that was looked at closely and found sound."""
        self._floor = np.maximum(self._floor, np.median(fit.noise_cells(), axis=1))
        self._fading = np.maximum(
            self._fading, np.maximum(fit.variation + fit.noise - self._floor, 0)
        )

    def disturbed_chains(self, fit: Fit, skip_chips: int) -> np.ndarray:
        """Which chains (rx,) hold something that is neither noise nor fading."""
        cells = fit.noise_cells(skip_chips)
        noise, calm = cells.mean(axis=1), cells.min(axis=1)
        material = _MATERIAL * fit.signal.mean() + 0.1 * fit.variation
        in_bursts = (cells.max(axis=1) > 2 * calm) & (noise - 1.2 * calm > material)
        # A change of gain lifts signal and noise alike, and harms nothing.
        floor = self._floor * max(fit.signal.sum() / (self._quality * self._floor.sum() + 1e-30), 1)
        return in_bursts | ((noise > 4 * floor) & (noise - floor > material))


def diagnose(fitter: PeriodFitter, fit: Fit, disturbed: np.ndarray) -> tuple[Reason, int]:
    """Name what disturbs a period, and the antenna (from 1) if it is just one."""
    chains = np.flatnonzero(disturbed)
    antenna = int(chains[0]) + 1 if len(chains) == 1 and len(disturbed) > 1 else 0
    cells = fit.noise_cells()[chains].sum(axis=0)
    steady = cells.max() < 2 * cells.min()
    # Where the disturbance is worst, is it made of the code? Interference is not.
    part = np.arange(fit.residual.shape[1]) * len(cells) // fit.residual.shape[1]
    # Each part is tried alone: on the two sides of a slip the residuals have opposite signs.
    gates = [part >= 0] if steady else [part == worst for worst in np.argsort(-cells)[:4]]
    gated = (replace(fit, residual=fit.residual * gate) for gate in gates)
    if not any(fitter.leftover_peak(each, chains) for each in gated):
        return Reason.INTERFERENCE, antenna
    if np.any(fit.noise[~disturbed] < 0.02 * fit.noise[chains].min()) and (
        not steady or fit.signal[chains].sum() < fit.noise[chains].sum()
    ):
        return Reason.OUT_OF_STEP, antenna
    return (Reason.ECHO if steady else Reason.SLIP), 0


def clipped_counts(
    samples: np.ndarray, length: int, estimate: Estimate, signal: np.ndarray
) -> np.ndarray:
    """I and Q values at the rail, (periods, rx), whatever the full scale was."""
    counts = np.zeros_like(estimate.at_peak)
    # Noise-free rectangular chips also sit at their peak, but without distortion.
    distorted = estimate.noise > 1e-5 * signal
    for p, r in np.argwhere((estimate.at_peak >= 8) & distorted & (signal > estimate.noise / 10)):
        values = np.abs(samples[r, p * length : (p + 1) * length].view(np.float32))
        # An 8-bit converter's rails are 1 % apart.
        rail = values >= 0.99 * values.max()
        below = values[~rail]
        # Coarse quantisation crowds the top level too, but the next one down even more.
        if not len(below) or rail.sum() > 2 * np.sum(below >= 0.99 * below.max()):
            counts[p, r] = rail.sum()
    return counts


def is_clipped(counts: np.ndarray, samples_per_period: int) -> np.ndarray:
    """Which periods are clipped enough to matter."""
    return counts.max(axis=1) > _CLIPPED_SHARE * 2 * samples_per_period


def dead_antennas(link_power: np.ndarray, link_noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first dead receiver and transmitter of each period, from 1, or 0 if there is none.

    Both arguments are (periods, rx, tx); `link_power` is net of `link_noise`.
    """
    found = []
    for axis in (2, 1):
        power, noise = link_power.sum(axis=axis), link_noise.sum(axis=axis)
        best = power.max(axis=1, keepdims=True)
        dead = (power < _DEAD * best) | ((power < 0.4 * noise) & (best > 30 * noise))
        found.append(np.where(dead.any(axis=1), dead.argmax(axis=1) + 1, 0))
    return found[0], found[1]


def noisy_in_hindsight(noise: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Which accepted periods (periods, rx) prove disturbed once the whole location is known.

    A location's first snapshot sets the noise level, so interference that covers all of it
    shows only against the later ones.
    """
    floor = np.quantile(noise, 0.2, axis=0)
    mean_signal = signal.mean(axis=1, keepdims=True)
    floor = floor * np.maximum(mean_signal / np.median(mean_signal), 1)
    return np.any((noise > 4 * floor) & (noise - floor > _MATERIAL * mean_signal), axis=1)
