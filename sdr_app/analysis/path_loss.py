"""Path loss against distance: the close-in and floating-intercept fits, with 95 % intervals."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sdr_app.analysis.track import LIGHT_M_PER_S


@dataclass(frozen=True)
class Estimate:
    """A value and its 95 % interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class PathLossFit:
    """loss_db = intercept_db + 10 exponent log10(distance / 1 m) + shadowing.

    Attributes:
        shadowing_db: the standard deviation of the loss about the line.
        independent_points: what the points are worth, given that neighbours share their shadowing.
    """

    exponent: Estimate
    intercept_db: Estimate
    shadowing_db: Estimate
    independent_points: float

    def loss_db(self, distance_m: np.ndarray) -> np.ndarray:
        return self.intercept_db.value + 10 * self.exponent.value * np.log10(distance_m)


def free_space_loss_db(distance_m: float, carrier_hz: float) -> float:
    return float(20 * np.log10(4 * np.pi * distance_m * carrier_hz / LIGHT_M_PER_S))


def close_in(
    distance_m: np.ndarray, loss_db: np.ndarray, runs: np.ndarray, carrier_hz: float
) -> PathLossFit:
    """The line through the free-space loss at 1 m.

    Args:
        runs: (point,) labels. The points of one run are neighbours, in the order measured.
    """
    anchor_db = free_space_loss_db(1.0, carrier_hz)
    design = 10 * np.log10(distance_m)[:, None]
    (exponent,), shadowing, worth = _least_squares(design, loss_db - anchor_db, runs)
    return PathLossFit(exponent, Estimate(anchor_db, anchor_db, anchor_db), shadowing, worth)


def floating_intercept(
    distance_m: np.ndarray, loss_db: np.ndarray, runs: np.ndarray
) -> PathLossFit:
    """The best line of any height. Its exponent and shadowing need no calibration."""
    design = np.c_[10 * np.log10(distance_m), np.ones(len(distance_m))]
    (exponent, intercept), shadowing, worth = _least_squares(design, loss_db, runs)
    return PathLossFit(exponent, intercept, shadowing, worth)


def _least_squares(
    design: np.ndarray, values: np.ndarray, runs: np.ndarray
) -> tuple[list[Estimate], Estimate, float]:
    """The coefficients, the residuals' deviation, and the number of independent points."""
    count, unknowns = design.shape
    coefficients = np.linalg.lstsq(design, values, rcond=None)[0]
    residuals = values - design @ coefficients
    memory = _points_per_shadow(residuals, runs, unknowns)
    freedom = count / memory - unknowns
    variance = residuals @ residuals / (freedom * memory)
    errors = np.sqrt(variance * memory * np.diag(np.linalg.inv(design.T @ design)))
    reach = special.stdtrit(freedom, 0.975) * errors
    spread = np.sqrt(variance * np.r_[1, freedom / special.chdtri(freedom, [0.025, 0.975])])
    estimates = np.c_[coefficients, coefficients - reach, coefficients + reach].tolist()
    return [Estimate(*each) for each in estimates], Estimate(*spread.tolist()), count / memory


def _points_per_shadow(residuals: np.ndarray, runs: np.ndarray, unknowns: int) -> float:
    """The residuals' integrated autocorrelation within runs; 1 for separate locations."""
    count, energy, memory = len(residuals), residuals @ residuals + 1e-300, 1.0
    for lag in range(1, count):
        products = (residuals[lag:] * residuals[:-lag])[runs[lag:] == runs[:-lag]]
        if (correlation := products.sum() / energy) <= 0:
            break
        # The fit has taken up about this much of every lag's correlation.
        memory += 2 * (correlation + unknowns * memory * len(products) / count**2)
    return min(memory, count / (unknowns + 1))
