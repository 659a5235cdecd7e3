"""What the two estimators share: whole periods in, link responses out.

The taps are solved jointly by least squares, at two sampling phases half a chip apart. Together
these hold each link without aliasing, so timing and calibration can be corrected afterwards on
small arrays. docs/signal-processing.md derives it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sdr_app.sounding.estimation.motion import MotionSolver
from sdr_app.sounding.estimation.window import TapSolver, Window, tap_solver
from sdr_app.waveforms.waveform import Waveform


@dataclass(frozen=True)
class Model:
    """What an estimate takes as known.

    Attributes:
        offset_hz: the carrier offset to remove, about each period's middle.
        dc: (rx,) the DC offset to remove first.
        echoes: offsets in chips of further windows, solved jointly so that what lies in them
            does not disturb the main one.
        moving: the taps, as places in the solver's lags, that change within a period.
    """

    offset_hz: float
    dc: np.ndarray
    echoes: tuple[int, ...] = ()
    moving: tuple[int, ...] = ()


@dataclass(frozen=True)
class Estimate:
    """What the estimator finds in consecutive periods. Powers are per chip unless stated.

    Attributes:
        spectra: (periods, rx, tx, 2 width) DFT of each link's half-chip response.
        link_power: (periods, rx, tx) summed tap power in the window, noise included.
        echo_power: (periods, rx) the same over all transmitters in the echo windows.
        noise: (periods, rx) what the fit leaves unexplained.
        tap_noise: (periods, rx) the variance that this gives one tap.
        variation: (periods, rx) what the taps' change within the period explains.
        extra_error: (periods, rx) energy of the taps' error beyond `tap_noise`.
        level: (periods, rx) mean square of the samples, full scale being 1.
        at_peak: (periods, rx) how many I or Q values equal the period's largest.
    """

    spectra: np.ndarray
    link_power: np.ndarray
    echo_power: np.ndarray
    noise: np.ndarray
    tap_noise: np.ndarray
    variation: np.ndarray
    extra_error: np.ndarray
    level: np.ndarray
    at_peak: np.ndarray


def window_frequencies(window: Window) -> np.ndarray:
    """The frequencies of `Estimate.spectra`'s last axis, in cycles per chip."""
    return np.fft.fftfreq(2 * window.width, 0.5)


def count_at_peak(periods: np.ndarray) -> np.ndarray:
    """How many I or Q values equal the largest, along the last axis of complex64 `periods`."""
    values = np.abs(periods.view(np.float32))
    return np.count_nonzero(values >= 0.9999 * values.max(axis=-1, keepdims=True), axis=-1)


class Estimator(ABC):
    """For one waveform and window. Each belongs to one correlator, and is not thread-safe.

    Args:
        matched: give the plain correlations, and not the least-squares taps.
    """

    def __init__(self, waveform: Waveform, window: Window, receivers: int, matched: bool) -> None:
        self.waveform, self.window = waveform, window
        self._receivers, self._matched = receivers, matched
        self._frequencies = window_frequencies(window)
        # At one sample per chip the half-chip phase is mere interpolation and fits badly.
        self._phases = slice(2 if waveform.oversampled else 1)
        self._motion: dict[tuple, MotionSolver] = {}

    @abstractmethod
    def estimate(self, samples: np.ndarray, origin_chips: float, model: Model) -> Estimate:
        """Estimate every whole period in `samples` (rx, n), complex64 with contiguous rows.

        `origin_chips` is the lag of the window's first guard tap.
        """

    @abstractmethod
    def taps(self, spectra: np.ndarray, shifts_chips: np.ndarray) -> np.ndarray:
        """Chip-spaced taps (periods, rx, tx, width), each period's read `shifts_chips` later."""

    def solver(self, echoes: tuple[int, ...]) -> TapSolver:
        return tap_solver(self.waveform, self.window.width, echoes)

    def _check(self, samples: np.ndarray) -> None:
        if samples.dtype != np.complex64:
            raise TypeError(f"samples must be complex64, not {samples.dtype}")
        if samples.ndim != 2 or len(samples) != self._receivers:
            raise ValueError(f"samples must be ({self._receivers}, n), not {samples.shape}")

    def _motion_solver(self, origin_chips: float, model: Model) -> MotionSolver | None:
        """The last one is kept, since it holds until the code moves a chip within the period."""
        if not model.moving or self._matched:
            return None
        key = (int(origin_chips // 1) % self.waveform.chips, model.echoes, model.moving)
        if key not in self._motion:
            self._motion = {key: MotionSolver(self.solver(model.echoes), key[0], model.moving)}
        return self._motion[key]
