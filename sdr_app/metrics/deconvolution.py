"""The power delay profile as it was before the pulse widened it.

Paths that fade independently give the taps the covariance sum_k p_k g(t_k) g(t_k)^T, where g is
the pulse. That is linear in the powers p_k on a fine grid of delays, and none is negative.
"""

import numpy as np
from scipy import optimize

from sdr_app.records.pulse import Pulse

_POINTS_PER_TAP = 10
# The fit's cost grows with the fourth power of this. Further taps keep their measured power.
_MOST_FITTED = 24
# No real pulse is known to better than this share of the strongest tap's power.
_PULSE_ERROR = 2e-3
# This sounder's own pulse comes first. Another must fit clearly better to be believed.
_USUAL_ROLLOFFS = (0.25, 0.0, 0.5)
_CLEARLY_BETTER = 0.6
_CLOSE_FIT = 1e-4


class CovarianceFit:
    """The taps of `responses` (draws, delay) whose mean power reaches `threshold`.

    `noise` is the noise variance of one tap.
    """

    def __init__(self, responses: np.ndarray, noise: float, threshold: float) -> None:
        profile = np.mean(np.abs(responses) ** 2, axis=0, dtype=float)
        self._signal, self._peak = profile - noise, profile.max()
        above = np.flatnonzero(profile >= min(threshold, self._peak))
        strongest = above[np.argsort(profile[above])[-_MOST_FITTED:]]
        self._rest = np.setdiff1d(above, strongest)
        # A quiet neighbour shows that a path lies on its tap, and not beside it.
        beside = np.clip(strongest[:, None] + [-1, 0, 1], 0, len(profile) - 1)
        self._taps = np.setdiff1d(beside, self._rest)
        steps = np.arange(-_POINTS_PER_TAP // 2, _POINTS_PER_TAP // 2 + 1)
        self._grid = np.unique(strongest[:, None] * _POINTS_PER_TAP + steps) / _POINTS_PER_TAP
        picked = responses[:, self._taps].astype(complex) / np.sqrt(self._peak)
        identity = np.eye(len(self._taps))
        measured = (picked.conj().T @ picked).real / len(picked)
        self._covariance = measured - noise / self._peak * identity
        self._floor = (noise / self._peak + _PULSE_ERROR) * identity

    def misfit(self, pulse: Pulse) -> float:
        """The share of the taps' correlation that independent paths through `pulse` leave."""
        return self._first_fit(self._shapes(pulse))[1]

    def paths(self, pulse: Pulse) -> tuple[np.ndarray, np.ndarray]:
        """The powers of the paths, and their delays in taps."""
        shapes = self._shapes(pulse)
        powers, _ = self._first_fit(shapes)
        # Whitening by the first fit's covariance is a step toward maximum likelihood. It lets the
        # weak modes count, on which a small spread depends.
        powers, _ = self._fit(shapes, (shapes * powers) @ shapes.T)
        delays, powers = self._grid[powers > 0], powers[powers > 0] * self._peak
        # Paths that do not fade independently, as in a still room, fit the covariance poorly. They
        # are still in the right places, so their powers are matched to the measured profile by
        # Richardson and Lucy's step. A tap outside the fit may hold more than they put there.
        taps, outside = np.r_[self._taps, self._rest], slice(len(self._taps), None)
        spread, measured = pulse.at(taps[:, None] - delays) ** 2, np.maximum(self._signal[taps], 0)
        ratios = measured / (spread @ powers + 1e-300)
        ratios[outside] = np.minimum(ratios[outside], 1)
        powers *= ratios @ spread / spread.sum(axis=0)
        left = (measured - spread @ powers)[outside]
        return np.r_[powers, np.maximum(left, 0)], np.r_[delays, self._rest]

    def _shapes(self, pulse: Pulse) -> np.ndarray:
        return pulse.at(self._taps[:, None] - self._grid)

    def _first_fit(self, shapes: np.ndarray) -> tuple[np.ndarray, float]:
        return self._fit(shapes, np.diag(np.maximum(self._covariance.diagonal(), 0)))

    def _fit(self, shapes: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, float]:
        """The powers of `shapes` (tap, grid) and their misfit, after whitening by `scale`."""
        whitening = np.linalg.inv(np.linalg.cholesky(scale + self._floor))
        covariance, shapes = whitening @ self._covariance @ whitening.T, whitening @ shapes
        rows, columns = np.triu_indices(len(covariance))
        twice = np.where(rows == columns, 1, np.sqrt(2))
        target = covariance[rows, columns] * twice
        design = shapes[rows] * shapes[columns] * twice[:, None]
        powers, residual = optimize.nnls(design, target, maxiter=30 * len(self._grid))
        return powers, float(residual**2 / (np.sum(target**2) + 1e-300))


def usual_pulses(responses: np.ndarray) -> list[tuple[Pulse, np.ndarray]]:
    """The pulses that `responses` (draws, delay) may have, each with the responses to fit it to.

    A plain inverse FFT of a sweep puts the band's edge at zero frequency, which turns each tap
    half a cycle from the one before. A centred one with an even count is half a tone off. For
    those pulses, the turn is taken out.
    """
    count = responses.shape[1]
    turns = [-np.pi * (count - 1) / count, np.pi / count * (1 - count % 2)]
    return [(Pulse(each), responses) for each in _USUAL_ROLLOFFS] + [
        (Pulse(tones=count), responses * np.exp(1j * turn * np.arange(count))) for turn in turns
    ]


def likeliest_pulse(
    responses: np.ndarray, noise: float, threshold: float
) -> tuple[Pulse, np.ndarray]:
    """The one of `usual_pulses` that best explains `responses` by independent paths."""
    fit = CovarianceFit(responses, noise, threshold)
    usual = Pulse(_USUAL_ROLLOFFS[0])
    if fit.misfit(usual) < _CLOSE_FIT:
        return usual, responses
    choices = usual_pulses(responses)
    misfits = [
        (fit if turned is responses else CovarianceFit(turned, noise, threshold)).misfit(pulse)
        for pulse, turned in choices
    ]
    return choices[int(np.argmin(misfits)) if min(misfits) < _CLEARLY_BETTER * misfits[0] else 0]
