"""Fitting a channel that changes within a period.

Each moving tap gets a slope and a curvature beside its constant. The tensor is then the channel
at the middle of the period.
"""

from dataclasses import dataclass

import numpy as np

from sdr_app.sounding.estimation.window import TapSolver
from sdr_app.waveforms.waveform import Waveform

# The receive filter wraps a period's two ends together, so the samples' weights fade out there.
_TAPER_CHIPS = 16
# The curvature's shape, at the middle of the period.
_AT_MIDDLE = -1 / 12
# The wrap also leaves this share of the variation unexplained, whatever the sums say.
_LEAST_UNEXPLAINED = 1e-3


def shapes(count: int) -> np.ndarray:
    """The slope's and the curvature's course (2, count) through a period. Both average zero."""
    return _shapes_at((np.arange(count) + 0.5) / count)


def sample_weights(waveform: Waveform, origin_chips: float) -> np.ndarray:
    """The weights (2, samples) with which a period is correlated again."""
    # `MotionSolver` has chip n at n + 0.5. The chips lie later by the origin's fraction, and those
    # of the second sampling phase by another half.
    late_chips = origin_chips % 1 + 0.25 * waveform.oversampled - 0.5
    places = np.arange(waveform.samples) * waveform.chips / waveform.samples - late_chips
    return _tapered_at(places % waveform.chips, waveform.chips)


def _shapes_at(shares: np.ndarray) -> np.ndarray:
    return np.stack([shares - 0.5, (shares - 0.5) ** 2 + _AT_MIDDLE]).astype(np.float32)


def _tapered_at(places: np.ndarray, chips: int) -> np.ndarray:
    inside = np.clip(np.minimum(places, chips - places) / _TAPER_CHIPS, 0, 1).astype(np.float32)
    return _shapes_at(places / chips) * np.sin(np.float32(np.pi / 2) * inside) ** 2


@dataclass(frozen=True)
class MotionFit:
    """`taps` (periods, 2, rx, tx, terms) at the period's middle; the rest as in `Estimate`."""

    taps: np.ndarray
    noise: np.ndarray
    tap_noise: np.ndarray
    variation: np.ndarray
    extra_error: np.ndarray


class MotionSolver:
    """Extends a constant fit, for a window whose first tap lies at `first_lag`.

    With A the codes at every lag, and B the moving taps' codes times each shape, the model is
    y = A h + B v. The constant fit has solved for h alone; eliminating h leaves a small system.
    """

    def __init__(self, solver: TapSolver, first_lag: int, moving: tuple[int, ...]) -> None:
        self._solver, self._moving = solver, np.array(moving)
        columns = solver.columns(first_lag)
        chips = columns.shape[-1]
        constant = columns.reshape(-1, chips)
        codes = columns[:, self._moving].reshape(-1, chips)
        varying = (shapes(chips)[:, None] * codes).reshape(-1, chips)
        ends = np.r_[:_TAPER_CHIPS, -_TAPER_CHIPS:0]
        taper = (_tapered_at(np.arange(chips) + 0.5, chips) - shapes(chips))[:, None, ends] * codes[
            :, ends
        ]
        taper = taper.reshape(len(varying), -1).conj()
        cross, gram = (constant @ varying.conj().T).conj(), varying.conj() @ varying.T
        # The carrier's own bin is left out of the fit, as it is for the constants.
        sums = varying.sum(axis=1)
        self._weighted_means = (sums.conj() + taper.sum(axis=1)) / chips
        self._weighted_cross = cross.conj().T + taper @ constant[:, ends].T
        self._coupling = (solver.inverse_gram @ cross).astype(cross.dtype)
        system = gram + taper @ varying[:, ends].T - np.outer(self._weighted_means, sums)
        system = system - self._weighted_cross @ self._coupling
        self._gram = gram - np.outer(sums.conj(), sums) / chips - cross.conj().T @ self._coupling
        # A chirp's slope can equal one of its own delays. The ridge then leaves that to the taps.
        self._inverse = np.linalg.inv(system + 1e-4 * np.diag(gram.diagonal())).astype(cross.dtype)
        self._free = chips - solver.unknowns - len(varying)
        curvatures = self._inverse.diagonal().real.reshape(2, len(columns), -1)[1]
        self._curvature_gain = curvatures.sum(axis=0)
        self._noise_gain = solver.noise_gain + float(
            np.sum((self._coupling @ self._inverse) * self._coupling.conj()).real / solver.unknowns
        )

    def refine(
        self,
        taps: np.ndarray,
        weighted: np.ndarray,
        carrier: np.ndarray,
        residual: np.ndarray,
        phases: slice,
    ) -> MotionFit:
        """Fit the change, given the constant fit's `taps` (periods, 2, rx, tx, terms).

        Args:
            weighted: (periods, 2, rx, 2, tx, moving) correlations under `sample_weights`.
            carrier: (periods, rx) the sum of a period's filtered chips.
            residual: (periods, rx) the energy that the constant fit leaves.
            phases: the sampling phases that count towards powers.
        """
        lead, constants = taps.shape[:3], taps.reshape(*taps.shape[:3], -1)
        left = weighted.reshape(*lead, -1) - carrier[:, None, :, None] * self._weighted_means
        change = _times(self._inverse, left - _times(self._weighted_cross, constants))
        explained = np.sum(change.conj() * _times(self._gram, change), axis=-1).real
        explained = explained[:, phases].mean(axis=1)
        noise = np.maximum(residual - explained, _LEAST_UNEXPLAINED * explained) / self._free
        refined = (constants - _times(self._coupling, change)).reshape(taps.shape)
        curvature = change.reshape(weighted.shape)[:, :, :, 1]
        # A curvature that is mostly noise would only add its noise, so each lag's is shrunk.
        power = np.sum(np.abs(curvature) ** 2, axis=(2, 3)).mean(axis=1)
        of_noise = noise.sum(axis=1, keepdims=True) * self._curvature_gain
        trust = np.clip(1 - of_noise / (power + 1e-300), 0, 1)
        weights = (_AT_MIDDLE * trust).astype(np.float32)
        refined[..., self._moving] += weights[:, None, None, None] * curvature
        chips = self._free + self._solver.unknowns + change.shape[-1]
        variation = np.maximum(explained - change.shape[-1] * noise, 0) / chips
        # The wrap is a jump by the whole slope, about a chip long, and every tap gets its share.
        of_wrap = 12 * variation * self._solver.unknowns / chips**2
        return MotionFit(
            taps=refined,
            noise=noise,
            tap_noise=noise * self._noise_gain,
            variation=variation,
            extra_error=noise * (_AT_MIDDLE**2 * trust @ self._curvature_gain)[:, None] + of_wrap,
        )


def _times(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """`matrix` times each complex vector on the last axis, in real arithmetic if it is real."""
    rows = vectors.reshape(-1, vectors.shape[-1]).astype(np.complex64, copy=False)
    if np.iscomplexobj(matrix):
        product = rows @ matrix.T
    else:
        product = (matrix @ np.ascontiguousarray(rows.T).view(np.float32)).view(np.complex64).T
    return product.reshape(*vectors.shape[:-1], -1)
