"""How far the transmitter's carrier and sample clock are from the receiver's.

A scan is not one instant. Both offsets turn each dwell against the last, and since every dwell
is another link, that turn looks like the channel. So they are measured inside the dwells.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdr_app.sounding.switched.dwells import DwellReader, Dwells, energy
from sdr_app.sounding.switched.solver import ResponseSolver

# Chi-squared values that noise alone exceeds less than once in a million and in ten thousand.
_OUTLIER, _EVIDENT = 30.0, 18.0
_SEARCHED_SAMPLES = 8192


@dataclass(frozen=True)
class ClockEstimate:
    """`offsets_hz` (2,) of the carrier and of the chip rate, and their `covariance` (2, 2)."""

    offsets_hz: np.ndarray
    covariance: np.ndarray

    def error(self, times_s: np.ndarray) -> float:
        """The error, over its energy, that this uncertainty leaves in a scan."""
        variance = self.covariance[0, 0] + self.covariance[1, 1] / 12
        return float((2 * np.pi) ** 2 * variance * np.var(times_s))


def search_offset_hz(
    periods: np.ndarray,
    reader: DwellReader,
    solver: ResponseSolver,
    near_hz: float,
    reach_hz: float,
) -> float:
    """A rough carrier offset within `reach_hz` of `near_hz`, from a scan's settled periods.

    For a chirp, whole bins of offset look like delay: the nearest is taken.
    """
    bin_hz = 1 / reader.period_s
    if reader.periods > 1:
        turn = np.angle(np.vdot(periods[:, :, :-1], periods[:, :, 1:]))
        first_hz, step_hz = turn / (2 * np.pi) * bin_hz, bin_hz
    else:
        first_hz, step_hz = 0.0, bin_hz / 4
    first_hz += step_hz * round((near_hz - first_hz) / step_hz)
    count = min(int(reach_hz / step_hz + 0.5), 2 * periods.shape[3])
    candidates_hz = first_hz + step_hz * np.arange(-count, count + 1)
    single = periods[:, :, 0].reshape(-1, periods.shape[3])
    strongest = single[np.argsort(-energy(single))[: max(_SEARCHED_SAMPLES // single.shape[1], 2)]]
    # At the right offset the profile has peaks, and at any other it is flat.
    peaks = np.array(
        [solver.profiles(reader.spectra(strongest, hz)).sum(axis=0).std() for hz in candidates_hz]
    )
    good = peaks >= 0.7 * peaks.max()
    if reader.periods == 1:
        good &= (peaks >= np.r_[0, peaks[:-1]]) & (peaks >= np.r_[peaks[1:], 0])
    return float(min(candidates_hz[good], key=lambda hz: abs(hz - near_hz), default=first_hz))


def between_periods(
    dwells: Dwells, noise: np.ndarray, reader: DwellReader, cycles: np.ndarray
) -> ClockEstimate:
    """What is left of the offsets, from how each dwell turns from period to period.

    `noise` (rx chain, dwell) is per bin of one period.
    """
    weights = (2 * reader.slope_weight / noise)[..., None]
    turned = (dwells.mean.conj() * dwells.slope).imag * weights
    power = np.abs(dwells.mean) ** 2 * weights
    design = np.stack([np.ones(len(cycles)), cycles])
    normal = (design * power.sum(axis=(0, 1))) @ design.T
    turn = np.linalg.solve(normal, design @ turned.sum(axis=(0, 1)))
    # Phase noise and motion scatter the dwells' turns by more than the noise does.
    left = (turned - power * (turn @ design)).sum(axis=2)
    scatter = np.mean(left**2 / (power.sum(axis=2) + 1e-300))
    return _in_hertz(turn, np.linalg.inv(normal) * max(scatter, 1.0), reader.period_s)


def within_period(
    fitted: np.ndarray,
    residual: np.ndarray,
    noise: np.ndarray,
    origin_chips: float,
    reader: DwellReader,
    solver: ResponseSolver,
) -> ClockEstimate:
    """The same for dwells of one period, from the residual of their fit.

    `fitted` and `residual` are spectra whose first tap, at `origin_chips`, was moved to delay 0.
    """
    shift = reader.as_heard(solver.advanced(np.ones(len(solver.bins), complex), -origin_chips))
    design = []
    for weight in (1.0, solver.cycles):
        change = reader.turning(fitted * shift * weight) * shift.conj()
        design.append((change - solver.fitted(solver.paths(change))) / np.sqrt(noise)[..., None])
    whitened = residual / np.sqrt(noise)[..., None]
    normal = 2 * np.array([[np.vdot(a, b).real for b in design] for a in design])
    turn = np.linalg.solve(normal, [2 * np.vdot(each, whitened).real for each in design])
    return _in_hertz(turn, np.linalg.inv(normal), reader.period_s)


def _in_hertz(turn_rad: np.ndarray, covariance: np.ndarray, period_s: float) -> ClockEstimate:
    scale = 1 / (2 * np.pi * period_s)
    return ClockEstimate(turn_rad * scale, covariance * scale**2)


def pooled(estimates: Sequence[ClockEstimate], index: int, chip_share: float) -> ClockEstimate:
    """Scan `index`'s offsets, from as many of the consecutive `estimates` as agree with it.

    Args:
        chip_share: the chip rate over the carrier frequency.
    """
    reach = len(estimates)
    while reach > 1:
        first = max(index - reach, 0)
        if agreed := _agreed(estimates[first : index + reach + 1], index - first):
            return _with_known_clock(agreed, chip_share)
        reach //= 2
    return _with_known_clock(estimates[index], chip_share)


def _agreed(estimates: Sequence[ClockEstimate], index: int) -> ClockEstimate | None:
    """A constant through the estimates, or a line if the offsets drift; None if neither fits."""
    values = np.array([each.offsets_hz for each in estimates])
    weights = np.linalg.inv([each.covariance for each in estimates])
    fits = []
    for terms in (1, 2) if len(estimates) > 2 else (1,):
        powers = np.vander(np.arange(len(estimates)) - index, terms, increasing=True)
        normal = np.einsum("na,nb,nij->aibj", powers, powers, weights).reshape(2 * terms, -1)
        covariance = np.linalg.inv(normal)
        best = covariance @ np.einsum("na,nij,nj->ai", powers, weights, values).ravel()
        left = values - powers @ best.reshape(terms, 2)
        misfit = np.einsum("ni,nij,nj->n", left, weights, left)
        fits.append((misfit, ClockEstimate(best[:2], covariance[:2, :2])))
    misfit, estimate = fits[-1] if fits[0][0].sum() - fits[-1][0].sum() > _EVIDENT else fits[0]
    fits_all = misfit.sum() < _OUTLIER + 3 * len(estimates)
    return estimate if fits_all and misfit[index] < _OUTLIER else None


def _with_known_clock(estimate: ClockEstimate, chip_share: float) -> ClockEstimate:
    """Drop the chip rate's noise where it is evidently zero, or the carrier's in proportion.

    One crystal or a moving end gives the proportion, and a tuning error alone gives zero.
    """
    values, covariance = estimate.offsets_hz, estimate.covariance
    rules = np.array([[0.0, 1.0], [-chip_share, 1.0]])
    variances = np.einsum("ri,ij,rj->r", rules, covariance, rules)
    misfits = (rules @ values) ** 2 / variances
    best = int(misfits.argmin())
    if misfits[best] > _EVIDENT:
        return estimate
    pull = covariance @ rules[best] / variances[best]
    return ClockEstimate(
        values - pull * (rules[best] @ values),
        covariance - np.outer(pull, rules[best] @ covariance),
    )
