"""The correlator's second state: the code has been found, and is followed from period to period.

Periods are taken in blocks. The estimator handles a block at the predicted timing. The block ends
at the first period that looks unusual, which is then examined on its own.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from sdr_app.records.periods import Reason
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding import lock_warnings, thresholds
from sdr_app.sounding.audit import Auditor
from sdr_app.sounding.blocks import BlockEstimator, PeriodBlock
from sdr_app.sounding.diagnosis import Diagnoser, Diagnosis, RepeatedFault
from sdr_app.sounding.reception import Reception
from sdr_app.sounding.sync.alignment import advanced
from sdr_app.sounding.sync.lock import Lock
from sdr_app.sounding.sync.timeline import timing_doubt
from sdr_app.sounding.sync.tracker import Response, Tracker

# After trouble more is likely, and would waste a longer estimate.
_CAUTIOUS_PERIODS = 8


class Tracking:
    """Follows one lock. Each `step` returns the state to go on in; None is searching.

    Args:
        tracker: the timing so far, if this lock only changes the window of an earlier one.
    """

    def __init__(self, reception: Reception, lock: Lock, tracker: Tracker | None = None) -> None:
        self._reception, self._window = reception, lock.window
        self._waveform, self._sounding = reception.waveform, reception.sounding
        self._buffer, self._time, self._log = reception.buffer, reception.buffer.time, reception.log
        self._time.set_origin(lock.origin_chips, lock.start)
        self._blocks = BlockEstimator(
            self._sounding,
            reception.estimator(lock.window),
            lock,
            reception.correction(lock.window),
        )
        first = self._blocks.estimate(self._buffer, lock.origin_chips, lock.start, 1)
        self._tracker = tracker or Tracker(
            self._waveform,
            lock.window,
            Response(first.spectra[0], first.noise_energy[0]),
            reception.absolute,
            self._clock_offset_hz,
        )
        self._blocks.expect(self._tracker.chip_profile())
        self._diagnoser = Diagnoser(reception, self._blocks, float(first.level.sum()))
        self._auditor = Auditor(reception, self._blocks, lock)
        self._skew_at_lock = self._tracker.skew
        # A lock made on a clipped period, or with a dead chain, is redone once that is past.
        lock_s = self._time.now_s + lock.start * self._time.sample_s
        self._faulty_lock_s: Fraction | None = lock_s if first.reason[0] else None
        self._repeated = RepeatedFault()
        self._block: PeriodBlock | None = None
        self._lookahead_periods = self._buffer.periods
        self._at_onset = tracker is None

    @classmethod
    def start(cls, reception: Reception, lock: Lock, distrust: bool = False) -> "Tracking":
        """Begin from a new lock. With `distrust`, chains that seem out of step are so."""
        waveform, config, time = (
            reception.waveform,
            reception.sounding.config,
            reception.buffer.time,
        )
        time.set_origin(lock.origin_chips, lock.start)
        arrival_chips = time.delay_chips + lock.window.guard + lock.window.precursor
        offset_hz = lock.fit.offset_hz - config.tuning_offset_hz
        if reception.absolute and (
            doubt := timing_doubt(waveform, offset_hz, arrival_chips, config.max_delay_s)
        ):
            reception.absolute = False
            reception.log.warn(ResultWarning("timing", doubt, redo=True))
        tracking = cls(reception, lock)
        if tracking._faulty_lock_s is None and (wider := tracking._auditor.better_window(lock)):
            lock, tracking = wider, cls(reception, wider)
        tracking._adopt_window(lock, 0)
        if not reception.sounding.back_to_back:
            tracking._tracker.check_chains(distrust or tracking._diagnoser.chains_differ(lock))
            tracking._skew_at_lock = tracking._tracker.skew
        # The periods before the chosen one may lie on the other side of a slip.
        time.is_exact, time.gap_is_known = lock.start == 0, True
        return tracking

    def start_chunk(self, starts_stretch: bool) -> None:
        self._block, self._lookahead_periods = None, self._buffer.periods
        if starts_stretch:
            self._repeated.look_again()
            self._auditor.start_snapshot()
            self._at_onset = True

    def step(self) -> "Tracking | None":
        """Deal with one or more periods at the head of the buffer."""
        block, _ = self._head_block()
        is_past = self._faulty_lock_s is not None and self._time.now_s > self._faulty_lock_s
        if is_past and not block.reason[0]:
            self._faulty_lock_s = None
            if self._reception.may_relock():
                return None
        if not block.reason[0] and self._needs_close_look(block):
            diagnosis = self._examine(block)
            if diagnosis.reason:
                return self._after_fault(block, diagnosis)
            if diagnosis.resume:
                self._go_back(diagnosis.resume)
                return self
            block, _ = self._head_block()
        if block.reason[0]:
            diagnosis = Diagnosis(Reason(block.reason[0]))
            self._reject(block, diagnosis, block.antenna[0])
            return self
        return self._accept()

    def warnings(self) -> list[ResultWarning]:
        return lock_warnings.of_tracker(self._tracker, self._sounding)

    @property
    def _clock_offset_hz(self) -> float:
        """The carrier offset, without the part that the receiver was tuned off on purpose."""
        return self._blocks.model.offset_hz - self._sounding.config.tuning_offset_hz

    def _advance(self, samples: int, gave_tensors: bool) -> None:
        (self._buffer.advance if gave_tensors else self._buffer.pass_over)(samples)
        periods, part = divmod(samples, self._waveform.samples)
        self._block = self._block[periods:] if self._block and not part else None

    def _go_back(self, samples: int) -> None:
        """The burst began before the head, so `samples` is negative."""
        self._buffer.advance(samples)
        self._block, self._at_onset = None, True
        self._diagnoser.note_burst_edge()

    def _head_block(self) -> tuple[PeriodBlock, float]:
        """The block at the head of the buffer, and how late in its window the first period is."""
        origin = self._time.origin_chips(self._tracker.drift)
        late = self._time.wrapped(origin - self._block.origin_chips) if self._block else 0.0
        if not self._block or abs(late) > self._window.guard / 2:
            periods = min(self._lookahead_periods, self._tracker.periods_within_guard())
            self._block, late = self._blocks.estimate(self._buffer, origin, 0, periods), 0.0
        return self._block, late

    def _needs_close_look(self, block: PeriodBlock) -> bool:
        """At an onset, the burst may have begun earlier, or later by more than noise shows."""
        may_be_misplaced = self._buffer.unclaimed > 0 or block.is_weak[0]
        return bool(not block.usual[0] or (self._at_onset and may_be_misplaced))

    def _examine(self, block: PeriodBlock) -> Diagnosis:
        """Judge the head period. If it is sound, learn from it and drop the stale estimate."""
        level, waveform = float(block.level[0].sum()), self._waveform
        if self._repeated.covers(level) and not self._diagnoser.may_hide_burst(level):
            return self._repeated.diagnosis
        diagnosis = self._diagnoser.examine(
            self._time.origin_chips(self._tracker.drift),
            self._tracker.chip_profile(),
            self._at_onset,
            self._repeated.periods * float(waveform.period_s) >= thresholds.STEADY_NOISE_S,
        )
        if diagnosis.reason:
            self._repeated.note(diagnosis, level)
        elif diagnosis.fit:
            if self._blocks.learn_fit(diagnosis.fit):
                self._auditor.call_for_audit()
            if moved := diagnosis.moved_samples:
                self._move(moved * waveform.chips / waveform.samples, moved)
                self._time.is_exact = False
            self._block, self._lookahead_periods = None, _CAUTIOUS_PERIODS
        return diagnosis

    def _after_fault(self, block: PeriodBlock, diagnosis: Diagnosis) -> "Tracking":
        """A steady disturbance may be a new echo or a tone, which the model can take in."""
        if diagnosis.is_steady and (renewed := self._audited()):
            return renewed
        reason, rx = diagnosis.reason, self._sounding.rx
        if reason != Reason.SILENCE and block.clipped[0].any():
            diagnosis = replace(diagnosis, reason=Reason.CLIPPED)
        self._reject(block, diagnosis, int(rx[diagnosis.chain - 1]) + 1 if diagnosis.chain else 0)
        self._at_onset = reason == Reason.SILENCE or diagnosis.is_codeless
        if reason in (Reason.SLIP, Reason.SILENCE):
            self._time.is_exact = False
        if reason == Reason.SLIP:
            self._time.note_slip()
        if self._at_onset:
            self._lookahead_periods = _CAUTIOUS_PERIODS
        if reason == Reason.SILENCE:
            self._time.follows_on &= self._reception.absolute
        if reason == Reason.OUT_OF_STEP:
            self._tracker.confirm_suspected_skew()
        return self

    def _reject(self, block: PeriodBlock, diagnosis: Diagnosis, antenna: int) -> None:
        self._log.reject(
            self._time.now_s, diagnosis.reason, antenna, block[:1], diagnosis.is_codeless
        )
        self._advance(diagnosis.resume or self._waveform.samples, gave_tensors=False)

    def _audited(self) -> "Tracking | None":
        """The state to go on in, if a close fit of the head period has changed the model."""
        origin = self._time.origin_chips(self._tracker.drift)
        audit = self._auditor.audit(origin)
        if audit.corrected_anew:
            self._block = None
            self._repeated.look_again()
            return self
        if not (lock := audit.lock):
            return None
        later_chips = round(lock.origin_chips - origin)
        renewed = Tracking(self._reception, lock, self._tracker.resized(lock.window, later_chips))
        renewed._adopt_window(lock, later_chips)
        return renewed

    def _adopt_window(self, lock: Lock, later_chips: int) -> None:
        self._log.set_window(lock.window)
        self._log.move_window(later_chips)
        for warning in lock_warnings.of_lock(lock, self._waveform):
            self._log.warn(warning)

    def _move(self, chips: float, jump_samples: int) -> None:
        self._time.move(chips, self._tracker.drift)
        if jump_samples and self._time.follows_on:
            self._time.note_slip(jump_samples * self._waveform.chips / self._waveform.samples)
        if self._log.has_accepted and (self._time.follows_on or self._reception.absolute):
            self._log.slip_samples += jump_samples

    def _place(self) -> tuple[PeriodBlock, float]:
        """Move the window to where the head period shows it to be; then as `_head_block`."""
        block, late = self._head_block()
        share = block.variation[:4].sum() / (block.signal[:4].sum() + 1e-300)
        self._tracker.see_motion(float(share), self._clock_offset_hz)
        first = Response(advanced(block.spectra[0], late), block.noise_energy[0])
        self._tracker.check_drift(first, self._time, self._clock_offset_hz)
        block, late = self._head_block()
        for _ in range(3):
            first = Response(advanced(block.spectra[0], late), block.noise_energy[0])
            placement = self._tracker.place(first, self._time)
            self._move(placement.shift_chips, placement.jump_samples)
            if placement.unsure:
                self._log.warn(lock_warnings.UNCERTAIN_ALIGNMENT)
            placed, (block, late) = block, self._head_block()
            if block is placed:
                break
        return block, late

    def _accept(self) -> "Tracking":
        """Align and keep the head block's leading sound periods; its first is known to be sound."""
        reception, tracker, length = self._reception, self._tracker, self._waveform.samples
        signal = self._head_block()[0].signal[0].sum()
        block, late = self._place()
        if block.signal[0].sum() < 0.5 * signal and not block.usual[0]:
            # The window was moved off the signal, so nothing is known about the timing.
            self._time.is_exact = False
            self._reject(block, Diagnosis(Reason.SLIP), 0)
            return self
        if self._skew_at_lock.any() and not np.array_equal(tracker.skew, self._skew_at_lock):
            # The chains may be back in step, but window and skew were judged while they were not.
            self._skew_at_lock = tracker.skew
            if reception.may_relock() and (lock := reception.acquirer.find(self._buffer.period())):
                return Tracking.start(reception, lock, distrust=True)
        self._time.settle()
        if tracker.disowns_past:
            self._log.revoke_all(Reason.OUT_OF_STEP)
            tracker.disowns_past = False
        if self._auditor.is_due() and not tracker.skew.any() and (renewed := self._audited()):
            return renewed
        unsound = np.flatnonzero(~block.usual[1:] | (block.reason[1:] > 0))
        block = block[: unsound[0] + 1] if len(unsound) else block
        shifts = tracker.follow(block.spectra, block.noise_energy, late, self._clock_offset_hz)
        block = block[: len(shifts)]
        if tracker.skew.any():
            chains = self._sounding.rx[np.flatnonzero(tracker.skew)] + 1
            antenna = chains[0] * (len(chains) == 1)
            self._log.reject(self._time.now_s, Reason.OUT_OF_STEP, antenna, block)
        else:
            self._keep(block, shifts)
        self._blocks.learn_block(block)
        self._auditor.see_echoes(block.echo_power.sum(), block.signal.sum())
        later_chips = tracker.recentre()
        self._log.move_window(later_chips)
        self._blocks.move_window(later_chips)
        self._blocks.expect(tracker.chip_profile())
        last_start = (len(block) - 1) * length
        self._time.set_origin(block.origin_chips + shifts[-1] + later_chips, last_start)
        self._advance(len(block) * length, gave_tensors=True)
        self._repeated, self._at_onset = RepeatedFault(), False
        self._lookahead_periods = max(self._lookahead_periods, 4 * len(block))
        return self

    def _keep(self, block: PeriodBlock, shifts_chips: np.ndarray) -> None:
        reception, waveform, window = self._reception, self._waveform, self._window
        slip_chips = self._log.slip_samples * waveform.chips / waveform.samples
        start_s = self._time.wrapped(self._time.delay_chips - slip_chips) / waveform.chip_rate_hz
        first_delay_s = None
        if reception.absolute:
            guard_s = window.guard / waveform.chip_rate_hz
            first_delay_s = start_s + guard_s - reception.system_delay_s
        if self._sounding.back_to_back:
            pairs = zip(block.spectra, shifts_chips, strict=True)
            reception.responses.append((start_s, np.array([advanced(*pair) for pair in pairs])))
        self._blocks.retune(
            self._log.accept(
                self._time.now_s,
                block,
                self._blocks.estimator.taps(block.spectra, shifts_chips),
                first_delay_s,
                self._clock_offset_hz,
                self._sounding.config.tuning_offset_hz,
            )
        )
