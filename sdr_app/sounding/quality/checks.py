"""Judging periods from their samples alone. docs/data-quality.md gives the reasoning."""

from dataclasses import replace

import numpy as np

from sdr_app.records.periods import Reason
from sdr_app.sounding import thresholds
from sdr_app.sounding.estimation.period_fit import Fit, PeriodFitter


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
    periods: np.ndarray, at_peak: np.ndarray, noise: np.ndarray, signal: np.ndarray
) -> np.ndarray:
    """I and Q values at the rail in `periods` (rx, periods, samples), whatever the full scale was.

    The other arguments and the result are (periods, rx).
    """
    counts = np.zeros_like(at_peak)
    # Noise-free rectangular chips also sit at their peak, but without distortion.
    distorted = noise > 1e-5 * signal
    for p, r in np.argwhere((at_peak >= 8) & distorted & (signal > noise / 10)):
        values = np.abs(periods[r, p].view(np.float32))
        # An 8-bit converter's rails are 1 % apart.
        rail = values >= 0.99 * values.max()
        below = values[~rail]
        # Coarse quantisation crowds the top level too, but the next one down even more.
        if not len(below) or rail.sum() > 2 * np.sum(below >= 0.99 * below.max()):
            counts[p, r] = rail.sum()
    return counts


def is_clipped(counts: np.ndarray, samples_per_period: int) -> np.ndarray:
    """Which periods are clipped enough to matter."""
    return counts.max(axis=1) > thresholds.CLIPPED_SHARE * 2 * samples_per_period


def dead_antennas(link_power: np.ndarray, link_noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first dead receiver and transmitter of each period, from 1, or 0 if there is none.

    Both arguments are (periods, rx, tx); `link_power` is net of `link_noise`.
    """
    found = []
    for axis in (2, 1):
        power, noise = link_power.sum(axis=axis), link_noise.sum(axis=axis)
        best = power.max(axis=1, keepdims=True)
        is_far_below = power < 10 ** (thresholds.DEAD_ANTENNA_DB / 10) * best
        dead = is_far_below | ((power < 0.4 * noise) & (best > 30 * noise))
        found.append(np.where(dead.any(axis=1), dead.argmax(axis=1) + 1, 0))
    return found[0], found[1]


def antenna_faults(
    link_power: np.ndarray,
    link_noise: np.ndarray,
    echo_power: np.ndarray,
    rx: np.ndarray,
    tx: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each period's `Reason` and antenna (from 1), if one is dead or far out of step.

    Args:
        link_power, link_noise: as for `dead_antennas`, with every transmitter.
        echo_power: (periods, rx) in the windows beside the main one.
        rx, tx: the antennas in use, from 0.
    """
    reason, antenna = np.zeros((2, len(link_power)), int)
    signal = np.maximum(link_power.sum(axis=2), 0)
    dead_rx, dead_tx = dead_antennas(link_power[..., tx], link_noise[..., tx])
    for fault, dead, names in ((Reason.DEAD_TX, dead_tx, tx), (Reason.DEAD_RX, dead_rx, rx)):
        reason[dead > 0], antenna[dead > 0] = fault, names[dead[dead > 0] - 1] + 1
    # A chain whose signal turns up in an echo window is late, not dead.
    elsewhere = echo_power[np.arange(len(reason)), dead_rx - 1] > 0.02 * signal.max(axis=1)
    reason[(reason == Reason.DEAD_RX) & elsewhere] = Reason.OUT_OF_STEP
    # So is one that has only its skirt in the window, while another is well inside.
    outside = echo_power > 5 * signal + 3 * link_noise.sum(axis=2)
    hit = outside.any(axis=1) & np.any(signal > 2 * echo_power, axis=1)
    reason[hit], antenna[hit] = Reason.OUT_OF_STEP, rx[outside[hit].argmax(axis=1)] + 1
    return reason, antenna
