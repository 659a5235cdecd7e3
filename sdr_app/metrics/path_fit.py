"""Paths at given delays, fitted to impulse responses by maximum likelihood.

Each response is sum_k a_k g(t - t_k) plus Gaussian interference, where g is the pulse. The gains
a_k are free in every response, so neither a calibration nor a still channel is needed. Solving for
them leaves only the delays t_k, which are in taps throughout.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from sdr_app.records.pulse import Pulse

#: Two paths closer than this cannot be told from one path and an error in its pulse.
LEAST_SEPARATION = 0.1
_STEP = 1e-3
_MOST_ITERATIONS = 25
# An iteration that adds less than this to the log likelihood is the last.
_CONVERGED = 0.01


@dataclass(frozen=True, eq=False)
class Observation:
    """Impulse responses, with what is assumed of them.

    Attributes:
        factor: (tap, any) a matrix F such that F F^T is the real part of their covariance. The
            pulse is real, so the imaginary part says nothing of the delays.
        taps: (tap,) the delay of each row.
        draws: how many responses with independent interference they are worth.
        interference: its covariance (tap, tap), or only the diagonal (tap,) of that.
    """

    factor: np.ndarray
    taps: np.ndarray
    pulse: Pulse
    draws: float
    interference: np.ndarray

    @cached_property
    def _root(self) -> np.ndarray:
        if self.interference.ndim == 1:
            return np.sqrt(self.interference)
        return np.linalg.cholesky(self.interference)

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """`columns` (tap, any), transformed so that the interference has unit variance."""
        if self._root.ndim == 1:
            return columns / self._root[:, None]
        return linalg.solve_triangular(self._root, columns, lower=True, check_finite=False)

    @cached_property
    def white(self) -> np.ndarray:
        return self.whiten(self.factor)

    def shapes(self, delays: np.ndarray) -> np.ndarray:
        """The response (tap, path) to each path of unit gain."""
        return self.pulse.at(self.taps[:, None] - delays)

    def cost(self, shapes: np.ndarray) -> float:
        """Minus the log likelihood of Gaussian paths of these `shapes`, with any covariance."""
        diagonal = self._root if self._root.ndim == 1 else self._root.diagonal()
        total = 2 * np.log(diagonal).sum() + np.sum(self.white**2)
        if shapes.shape[1]:
            inside = np.linalg.qr(self.whiten(shapes))[0].T @ self.white
            powers = np.maximum(np.linalg.eigvalsh(inside @ inside.T), 1)
            total += np.sum(np.log(powers) + 1 - powers)
        return float(self.draws * total)


class PathFit:
    """The least-squares fit of paths at `delays` (path,) to the whitened responses.

    Attributes:
        gain_noise: (path, path) the covariance that unit interference gives the fitted gains.
        solver: (path, tap) turns a whitened response into the paths' gains.
        misfit: the energy that is left of a mean whitened response.
    """

    def __init__(self, seen: Observation, delays: np.ndarray) -> None:
        self.seen, self.delays = seen, delays
        self.shapes = seen.shapes(delays)
        self.basis, triangle = np.linalg.qr(seen.whiten(self.shapes))
        inverse = np.linalg.pinv(triangle) if len(delays) else triangle
        self.gain_noise, self.solver = inverse @ inverse.T, inverse @ self.basis.T
        self._gains = self.solver @ seen.white
        self.residual = self.outside(seen.white)
        self.misfit = float(np.sum(self.residual**2))

    def outside(self, columns: np.ndarray) -> np.ndarray:
        """The part of whitened `columns` that the paths cannot explain."""
        return columns - self.basis @ (self.basis.T @ columns)

    @cached_property
    def _slopes(self) -> np.ndarray:
        later, earlier = (self.seen.shapes(self.delays + step) for step in (_STEP, -_STEP))
        return self.seen.whiten(later - earlier) / (2 * _STEP)

    @cached_property
    def _new_slopes(self) -> np.ndarray:
        return self.outside(self._slopes)

    @cached_property
    def _moments(self) -> np.ndarray:
        return self._gains @ self._gains.T

    def refined(self) -> "PathFit":
        """The fit at the nearest maximum of the likelihood, by Gauss and Newton's method."""
        fit = self
        for _ in range(_MOST_ITERATIONS if len(self.delays) else 0):
            curvature = (fit._new_slopes.T @ fit._new_slopes) * fit._moments
            gradient = np.sum((fit._new_slopes.T @ fit.residual) * fit._gains, axis=1)
            step = np.linalg.lstsq(curvature, gradient, rcond=1e-12)[0]
            if self.seen.draws * (step @ gradient) < _CONVERGED:
                break
            step *= 0.5 / max(np.abs(step).max(), 0.5)
            trials = (fit.delays + step / 3**shrink for shrink in range(4))
            apart = (each for each in trials if closest(each) > 0.8 * LEAST_SEPARATION)
            fits = (PathFit(self.seen, each) for each in apart)
            if not (better := next((each for each in fits if each.misfit < fit.misfit), None)):
                break
            fit = better
        return fit

    @property
    def powers(self) -> np.ndarray:
        """Each path's mean power, less what the interference adds to it."""
        return np.maximum(self._moments.diagonal() - self.gain_noise.diagonal(), 1e-300)

    @cached_property
    def delay_covariance(self) -> np.ndarray:
        """Of the delays' errors. At high SNR this is the Cramér-Rao bound."""
        slopes = self._new_slopes.T @ self._new_slopes
        information = slopes * (self._moments - self.gain_noise)
        inverse = np.linalg.inv(information + 1e-9 * np.eye(len(slopes)))
        return inverse @ (slopes * self._moments) @ inverse / (2 * self.seen.draws)

    @property
    def power_errors(self) -> np.ndarray:
        """The standard errors of `powers`, from the interference and from the delays' errors."""
        noise = self.gain_noise.diagonal()
        per_delay = 2 * (self.solver @ self._slopes) * self._moments
        from_delays = np.sum((per_delay @ self.delay_covariance) * per_delay, axis=1)
        return np.sqrt(noise * (2 * self.powers + noise) / self.seen.draws + from_delays)

    @property
    def cancellation(self) -> float:
        """The most by which any few neighbours' own energies exceed the energy of their sum."""
        order = np.ix_(*[np.argsort(self.delays)] * 2)
        energies = ((self.shapes.T @ self.shapes) * self._moments)[order]
        blocks = (
            energies[at : at + size, at : at + size]
            for size in (2, 3, 4)
            for at in range(len(energies) - size + 1)
        )
        return max((block.trace() / (block.sum() + 1e-300) for block in blocks), default=1.0)

    def widths(self) -> tuple[np.ndarray, np.ndarray]:
        """The residual power along each path's slope, and the squared width that a unit means.

        Several arrivals within a small RMS width w leave w^2 times their power along the slope.
        Interference alone leaves 1.
        """
        energy = np.sum(self._new_slopes**2, axis=0) + 1e-30
        along = np.sum((self._new_slopes.T @ self.residual) ** 2, axis=1) / energy
        return along, 1 / (energy * self.powers + 1e-30)


def closest(delays: np.ndarray) -> float:
    """The least distance between two of `delays`."""
    return float(np.diff(np.sort(delays)).min(initial=np.inf))
