"""The close look at a period that the quick look found unusual."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from sdr_app.records.periods import Reason
from sdr_app.sounding.blocks import BlockEstimator
from sdr_app.sounding.estimation.period_fit import Fit, PeriodFitter
from sdr_app.sounding.quality import checks
from sdr_app.sounding.sync import bursts
from sdr_app.waveforms.waveform import Waveform


@dataclass(frozen=True)
class Diagnosis:
    """A period's verdict.

    Attributes:
        chain: the one chain at fault, from 1, or 0.
        fit: for a sound period, its carrier offset, DC and noise.
        moved_samples: for a sound period, how much later than predicted it lies.
        resume: for silence, the sample at which the signal is back.
    """

    reason: Reason
    chain: int = 0
    fit: Fit | None = None
    moved_samples: int = 0
    resume: int | None = None


class RepeatedFault:
    """Periods that fail alike, one after another. Ever fewer of them get a close look."""

    def __init__(self) -> None:
        self.diagnosis = Diagnosis(Reason.ACCEPTED)
        self._level = 0.0
        self._length = self._next_look = 0

    def covers(self, level: float) -> bool:
        """Whether a period of this total level may take the last verdict. If so it counts."""
        alike = 0.9 * self._level <= level <= 1.1 * self._level
        if alike and self._length < self._next_look:
            self._length += 1
            return True
        return False

    def note(self, diagnosis: Diagnosis, level: float, at_least: int = 0) -> None:
        """Count a period that was looked at, whose verdict also holds for `at_least` more."""
        if (diagnosis.reason, diagnosis.chain) != (self.diagnosis.reason, self.diagnosis.chain):
            self._length = 0
        self.diagnosis, self._level = Diagnosis(diagnosis.reason, diagnosis.chain), level
        self._length += 1
        patience = min(self._length, 256) if self._length >= 8 else 0
        self._next_look = self._length + max(patience, at_least)

    def look_again(self) -> None:
        self._next_look = 0


class Diagnoser:
    """Tells fading, a new carrier offset or a new timing from a real fault.

    Args:
        level: the samples' mean square, summed over chains, when the lock was made.
    """

    def __init__(
        self,
        waveform: Waveform,
        fitter: PeriodFitter,
        block_estimator: BlockEstimator,
        level: float,
    ) -> None:
        self._waveform, self._fitter, self._block_estimator, self._level = (
            waveform,
            fitter,
            block_estimator,
            level,
        )

    def examine(
        self,
        period: np.ndarray,
        origin_chips: float,
        expected_profile: np.ndarray,
        reach_hz: float,
        skip_chips: int,
    ) -> Diagnosis:
        """Judge one period (rx, samples).

        Args:
            origin_chips: the window's predicted lag.
            expected_profile: power at each tap of the window, as seen so far.
            reach_hz: how far the carrier may have moved.
            skip_chips: leading chips to ignore, where a burst lacks the echoes of a period before.
        """
        offset_hz = self._block_estimator.offset_hz
        fit = self._fit(period, origin_chips, offset_hz)
        if self._is_sound(fit, skip_chips):
            return Diagnosis(Reason.ACCEPTED, fit=fit)
        resume = bursts.after_silence(period, self._level)
        found = self._fitter.search(period, offset_hz, 0 if resume else reach_hz)
        if found:
            moved = self._lateness_samples(found[1], origin_chips, expected_profile)
            sample_chips = self._waveform.chips / self._waveform.samples
            if abs(moved) * sample_chips > 1 or found[0] != offset_hz:
                other = self._fit(period, origin_chips + moved * sample_chips, found[0])
                if self._is_sound(other, skip_chips):
                    return Diagnosis(Reason.ACCEPTED, fit=other, moved_samples=moved)
                fit = max(fit, other, key=lambda each: each.quality)
        if resume:
            return Diagnosis(Reason.SILENCE, resume=resume)
        disturbed = self._block_estimator.noise.disturbed_chains(fit, skip_chips)
        if found and disturbed.any():
            return Diagnosis(*checks.diagnose(self._fitter, fit, disturbed))
        louder = period.var(axis=1).sum() > 2 * self._level
        return Diagnosis(Reason.INTERFERENCE if louder else Reason.NO_SIGNAL)

    def _fit(self, period: np.ndarray, origin_chips: float, offset_hz: float) -> Fit:
        solver = self._block_estimator.solver
        fit = self._fitter.fit(period, origin_chips, offset_hz, solver)
        return self._fitter.with_fading(fit, origin_chips, solver) if self._has_signal(fit) else fit

    def _has_signal(self, fit: Fit) -> bool:
        return (
            fit.quality
            > 1.5 * self._block_estimator.solver.noise_gain * self._block_estimator.solver.unknowns
        )

    def _is_sound(self, fit: Fit, skip_chips: int) -> bool:
        return (
            self._has_signal(fit)
            and not self._block_estimator.noise.disturbed_chains(fit, skip_chips).any()
        )

    def _lateness_samples(
        self, profile: np.ndarray, origin_chips: float, expected: np.ndarray
    ) -> int:
        chips = len(profile)
        spectrum = fft.rfft(np.sqrt(profile)) * fft.rfft(np.sqrt(expected), chips).conj()
        late_chips = (int(fft.irfft(spectrum, chips).argmax()) - origin_chips + chips / 2) % chips
        return round((late_chips - chips / 2) * self._waveform.samples / chips)
