"""The interface that every radio fault's correction or test shares.

The samples are the waveform through the channel, then through each chain, plus spectral lines
and noise. A handler either undoes one term of that model, or tests for it in what a fit leaves.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdr_app.config.schema import ReceiverConfig
from sdr_app.records.periods import Batch
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.estimation.period_fit import Fit, PeriodFitter
from sdr_app.sounding.estimation.window import TapSolver
from sdr_app.waveforms.waveform import Waveform


@dataclass(frozen=True)
class Sounding:
    """What is known about a location before its first sample.

    Attributes:
        rx, tx: the antennas in use, from 0. Samples have one row for each of `rx`.
        back_to_back: the radios are cabled together for a calibration, so links may be dead.
    """

    waveform: Waveform
    config: ReceiverConfig
    rx: np.ndarray
    tx: np.ndarray
    calibrated: bool = False
    back_to_back: bool = False


@dataclass(frozen=True)
class FittedPeriod:
    """One period that holds the code, fitted closely.

    Attributes:
        raw, samples: (rx, samples) as recorded, and after every correction.
        time_s: when it starts, counted from the location's first sample.
        origin_chips: the lag of the first of `fit`'s taps.
        fitter, solver: what made `fit`, for handlers that fit the period again.
    """

    raw: np.ndarray
    samples: np.ndarray
    time_s: float
    fit: Fit
    origin_chips: float
    fitter: PeriodFitter
    solver: TapSolver

    @cached_property
    def fading_fit(self) -> Fit:
        """`fit` with the channel's change within the period out of its residual. This is slow."""
        if self.fit.variation_by_lag is not None:
            return self.fit
        return self.fitter.with_fading(self.fit, self.origin_chips, self.solver)


class FaultHandler:
    """One kind of fault at one location. Override only the steps that it needs."""

    def __init__(self, sounding: Sounding) -> None:
        self.sounding = sounding

    def see_samples(self, samples: np.ndarray, time_s: float, starts_stretch: bool) -> None:
        """Learn from a new chunk (rx, n), as the handlers before this one corrected it."""

    def corrected(self, samples: np.ndarray, time_s: float) -> np.ndarray:
        """`samples` (rx, n), complex64, with the fault undone; the same array if there is none.

        The samples are the recording's own, so they are never changed in place. They may come
        here more than once.
        """
        return samples

    def see_period(self, period: FittedPeriod) -> bool:
        """Learn from a close fit. True if `corrected` has changed, and must be applied again."""
        return False

    def see_batch(self, batch: Batch) -> None:
        """Learn from a batch before it is handed on, or correct its rows and taps in place."""

    def revoked(self) -> list[tuple[int, int, int]]:
        """(reason, first, stop) runs of accepted periods that have proved bad in hindsight."""
        return []

    def warnings(self) -> list[ResultWarning]:
        """What to tell the user when the location ends."""
        return []

    def explains(self) -> set[str]:
        """The codes of other warnings that this fault has caused, and that would mislead."""
        return set()
