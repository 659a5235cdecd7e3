"""Each chain's mean frequency within one period, for channels that fade too fast to compare two.

Fading spreads the links' taps over a range of Doppler shifts, and each chain's mean lies near the
middle of it. A chain on another reference has all of its taps moved together.
"""

from dataclasses import dataclass, replace

import numpy as np

from sdr_app.sounding.fault_handler import FittedPeriod
from sdr_app.sounding.quality.noise import power_of

_STRONG_TAPS = 8
# With fewer independent taps on a chain, their own spread is not known.
_FEWEST_TERMS = 4
_STANDARD_ERRORS = 6.0


@dataclass(frozen=True)
class MeanTurns:
    """How far each chain (chains,) turns from the first half of a period to the second.

    Attributes:
        spread_rad: the RMS by which a chain's taps change otherwise.
        terms: about how many independent taps each mean rests on.
    """

    turn_rad: np.ndarray
    spread_rad: np.ndarray
    terms: np.ndarray

    @property
    def is_coherent(self) -> bool:
        """False if a chain's taps are noise, or jump within the period, so that it has no turn."""
        return bool(self.spread_rad.max() < min(1.0, 0.05 + 3 * self.spread_rad.min()))

    @property
    def hints_at_offset(self) -> bool:
        return bool(np.ptp(self.turn_rad) > 1.5 * self.spread_rad.mean())


def mean_turns(period: FittedPeriod, tx: np.ndarray) -> tuple[MeanTurns, MeanTurns]:
    """Those of the receivers, and of the transmitters `tx`, beyond the fit's carrier offset."""
    fit, head = period.fit, period.samples - period.fit.dc[:, None]
    head[:, head.shape[1] // 2 :] = 0
    first = period.fitter.taps(
        head, replace(fit, dc=0 * fit.dc), period.origin_chips, period.solver
    )
    halves = np.array([first, fit.taps - first])[:, :, tx]
    strong = np.argsort(power_of(halves).sum(axis=(0, 1, 2)))[-_STRONG_TAPS:]
    earlier, later = halves[..., strong]
    cross, power = later * earlier.conj(), (power_of(earlier) + power_of(later)) / 2 + 1e-15

    def of_chains(others: tuple[int, int]) -> MeanTurns:
        mean = cross.sum(axis=others) / power.sum(axis=others)
        # Neighbouring taps share their paths.
        terms = power.sum(axis=others) ** 2 / np.sum(power**2, axis=others) / 1.5
        return MeanTurns(np.angle(mean), np.sqrt(2 * np.maximum(1 - np.abs(mean), 1e-4)), terms)

    return of_chains((1, 2)), of_chains((0, 2))


def evident_turns(looks: list[MeanTurns]) -> tuple[np.ndarray, float] | None:
    """Each chain's mean turn (chains,) and the gap between two groups of them, if there is one."""
    if not (looks := [look for look in looks if look.is_coherent]):
        return None
    terms = np.array([look.terms for look in looks])
    if terms.shape[1] < 2 or terms.sum(axis=0).min() < _FEWEST_TERMS:
        return None
    turns_rad = np.array([look.turn_rad for look in looks])
    spread_rad = float(np.mean([look.spread_rad for look in looks]))
    mean_rad = turns_rad.mean(axis=0)
    order = np.argsort(mean_rad)
    split = int(np.diff(mean_rad[order]).argmax()) + 1
    low, high = order[:split], order[split:]
    gaps_rad = turns_rad[:, high].mean(axis=1) - turns_rad[:, low].mean(axis=1)
    error_rad = spread_rad * np.sqrt(sum(0.5 / terms[:, side].sum() for side in (low, high)))
    # Antennas that face different ways see somewhat different shifts, and a passing fault can
    # spoil one look.
    least_rad = max(_STANDARD_ERRORS * error_rad, spread_rad * (1 if len(looks) > 1 else 3))
    if gaps_rad.mean() < least_rad or gaps_rad.min() < least_rad / 3:
        return None
    return mean_rad, float(np.diff(mean_rad[order]).max())
