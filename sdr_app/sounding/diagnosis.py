"""The close look at a period that the quick look found unusual."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from sdr_app.records.periods import Reason
from sdr_app.sounding.blocks import BlockEstimator
from sdr_app.sounding.estimation.period_fit import Fit
from sdr_app.sounding.quality import checks, evidence
from sdr_app.sounding.reception import Reception
from sdr_app.sounding.sync import bursts, code_presence
from sdr_app.sounding.sync.lock import Lock


@dataclass(frozen=True)
class Diagnosis:
    """A period's verdict.

    Attributes:
        chain: the one chain at fault, from 1, or 0.
        fit: for a sound period, its carrier offset, DC, fading and noise.
        moved_samples: for a sound period, how much later than predicted it lies.
        resume: the sample at which a burst starts, if not a period on. Negative to go back.
        is_codeless: the code was not found in it at all.
        is_steady: the code is there, and what disturbs it lasts the whole period.
    """

    reason: Reason
    chain: int = 0
    fit: Fit | None = None
    moved_samples: int = 0
    resume: int | None = None
    is_codeless: bool = False
    is_steady: bool = False


class RepeatedFault:
    """Periods that fail alike, one after another. Ever fewer of them get a close look."""

    def __init__(self) -> None:
        self.diagnosis = Diagnosis(Reason.ACCEPTED)
        self._level = 0.0
        self.periods = self._next_look = 0

    def covers(self, level: float) -> bool:
        """Whether a period of this total level may take the last verdict. If so it counts."""
        alike = 0.9 * self._level <= level <= 1.1 * self._level
        if alike and self.periods < self._next_look:
            self.periods += 1
            return True
        return False

    def note(self, diagnosis: Diagnosis, level: float, at_least: int = 0) -> None:
        """Count a period that was looked at, whose verdict also holds for `at_least` more."""
        if (diagnosis.reason, diagnosis.chain) != (self.diagnosis.reason, self.diagnosis.chain):
            self.periods = 0
        self.diagnosis, self._level = replace(diagnosis, resume=None, is_steady=False), level
        self.periods += 1
        patience = min(self.periods, 16 if diagnosis.is_steady else 256) if self.periods >= 8 else 0
        self._next_look = self.periods + max(patience, at_least)

    def look_again(self) -> None:
        self._next_look = 0


class Diagnoser:
    """Tells fading, a new carrier offset, a new timing or a burst's edge from a real fault.

    Args:
        level: the samples' mean square, summed over chains, when the lock was made.
    """

    def __init__(self, reception: Reception, blocks: BlockEstimator, level: float) -> None:
        self._reception, self._blocks, self._level = reception, blocks, level
        self._waveform, self._fitter = reception.waveform, reception.fitter
        self._buffer, self._log = reception.buffer, reception.log
        self._gone_back_s = -np.inf

    def may_hide_burst(self, level: float) -> bool:
        """Whether a burst could arrive in periods of this level, and hardly change it."""
        return self._log.has_bursts and level > 0.2 * self._level

    def note_burst_edge(self) -> None:
        """The head has gone back to the start of a burst."""
        self._gone_back_s = self._buffer.elapsed_s(self._waveform.samples)
        self._log.note_burst_edge()

    def examine(
        self, origin_chips: float, expected_profile: np.ndarray, at_onset: bool, has_lasted: bool
    ) -> Diagnosis:
        """Judge the period at the head of the buffer.

        Args:
            origin_chips: the window's predicted lag.
            expected_profile: power at each tap of the window, as seen so far.
            at_onset: a burst may start here, and then lacks the echoes of a period before.
            has_lasted: the same fault has gone on for so long that steady noise is the place's.
        """
        waveform, period = self._waveform, self._buffer.period()
        taps = self._blocks.estimator.window.taps
        skip_chips = min(taps, waveform.chips // 8) if at_onset else 0
        fit, moved = self._fit(period, origin_chips, self._blocks.model.offset_hz), 0
        is_sound = self._is_sound(fit, skip_chips, has_lasted)
        after_silence = None if is_sound else bursts.after_silence(period, self._level)
        if not is_sound and (found := self._search(period, 0 if after_silence else self._reach_hz)):
            late = self._lateness_samples(found[1], origin_chips, expected_profile)
            late_chips = late * waveform.chips / waveform.samples
            if abs(late_chips) > 1 or found[0] != self._blocks.model.offset_hz:
                other = self._fit(period, origin_chips + late_chips, found[0])
                is_sound = self._is_sound(other, skip_chips, has_lasted)
                if is_sound or other.quality > fit.quality:
                    fit, moved = other, late
        if is_sound:
            gap = (
                self._gap(fit, is_sound)
                if self._may_be_partial(fit) or self._buffer.unclaimed
                else None
            )
            return gap or Diagnosis(Reason.ACCEPTED, fit=fit, moved_samples=moved)
        is_louder = period.var(axis=1).sum() > 2 * self._level
        # Loud traffic can hide the head of a burst from the search, but not from this test.
        if (found or is_louder) and (gap := self._gap(fit, is_sound)):
            return gap
        if after_silence:
            if after_silence < waveform.samples:
                self._log.note_burst_edge()
            return Diagnosis(Reason.SILENCE, resume=after_silence, is_codeless=not found)
        in_bursts, steadily = self._blocks.noise.disturbed_chains(fit, skip_chips)
        if found and (disturbed := in_bursts | steadily).any():
            reason, chain = checks.diagnose(self._fitter, fit, disturbed)
            return Diagnosis(reason, chain, is_steady=not in_bursts.any())
        return Diagnosis(Reason.INTERFERENCE if is_louder else Reason.NO_SIGNAL, is_codeless=True)

    def chains_differ(self, lock: Lock) -> bool:
        """Whether, unlike the lock's, the head period is disturbed on some chains only."""
        if not lock.start:
            return False
        fit = lock.fit
        first = self._fitter.fit(
            self._buffer.period(), lock.origin_chips, fit.offset_hz, self._blocks.solver
        )
        worse = first.noise > 2 * (fit.noise + fit.variation) + 1e-4 * fit.signal
        return bool(worse.any() and not worse.all())

    @property
    def _reach_hz(self) -> float:
        """How far the carrier may have moved since the last sound period."""
        if self._buffer.time.follows_on or self._log.has_bursts:
            return 2 / float(self._waveform.period_s)
        return self._reception.sounding.config.max_offset_hz

    def _search(self, period: np.ndarray, reach_hz: float) -> tuple[float, np.ndarray] | None:
        # A chirp matches itself at any offset, so only the known one tells its delay.
        reach_hz *= not self._waveform.is_chirp_like
        return self._fitter.search(period, self._blocks.model.offset_hz, reach_hz)

    def _may_be_partial(self, fit: Fit) -> bool:
        """Noise can hide a burst's edge, and a fit of fading can take in most of one."""
        return self._blocks.noise.is_exceeded(fit) or bool(evidence.is_weak(fit.signal, fit.noise))

    def _gap(self, fit: Fit, is_sound: bool) -> Diagnosis | None:
        """The verdict if the code starts or stops near the head, as a burst's does."""
        buffer = self._buffer
        may_go_back = buffer.unclaimed if buffer.elapsed_s() > self._gone_back_s else 0
        # A piece of a period measures the carrier badly.
        known_hz = self._blocks.model.offset_hz
        if abs(fit.offset_hz - known_hz) * float(self._waveform.period_s) < 1:
            fit = replace(fit, offset_hz=known_hz)
        resume = code_presence.next_start(
            *buffer.surroundings(),
            self._waveform,
            fit,
            may_go_back,
            is_expected=self._log.has_bursts and not is_sound,
            may_be_fading=is_sound,
        )
        if not resume:
            return None
        if resume < 0:
            return Diagnosis(Reason.ACCEPTED, resume=resume)
        if is_sound and not self._may_be_partial(fit):
            return None
        self._log.note_burst_edge()
        return Diagnosis(Reason.SILENCE, resume=resume)

    def _fit(self, period: np.ndarray, origin_chips: float, offset_hz: float) -> Fit:
        solver = self._blocks.solver
        fit = self._fitter.fit(period, origin_chips, offset_hz, solver)
        if not self._blocks.shows_code(fit):
            return fit
        fit = self._fitter.with_fading(fit, origin_chips, solver)
        if fit.variation.sum() < 0.01 * fit.signal.sum():
            return fit
        # Through a deep fade the phase turns fast, and that is no carrier offset.
        held = self._fitter.fit(period, origin_chips, offset_hz, solver, holds_offset=True)
        held = self._fitter.with_fading(held, origin_chips, solver)
        return held if held.noise.sum() < 1.05 * fit.noise.sum() else fit

    def _is_sound(self, fit: Fit, skip_chips: int, allows_steady_noise: bool) -> bool:
        if not self._blocks.shows_code(fit):
            return False
        in_bursts, steadily = self._blocks.noise.disturbed_chains(fit, skip_chips)
        if steadily.any() and allows_steady_noise:
            # A copy of the code is an echo or a chain out of step, and no noise.
            steadily &= self._fitter.leftover_peak(fit, np.flatnonzero(steadily)) is not None
        return not (in_bursts | steadily).any()

    def _lateness_samples(
        self, profile: np.ndarray, origin_chips: float, expected: np.ndarray
    ) -> int:
        chips = len(profile)
        spectrum = fft.rfft(np.sqrt(profile)) * fft.rfft(np.sqrt(expected), chips).conj()
        late_chips = (int(fft.irfft(spectrum, chips).argmax()) - origin_chips + chips / 2) % chips
        return round((late_chips - chips / 2) * self._waveform.samples / chips)
