"""One location's samples in, H-tensors and a verdict on every period out.

Periods are taken in runs. The tuned estimator handles a run at the predicted timing. The run
ends at the first period that looks unusual, which is then examined on its own.
"""

from fractions import Fraction

import numpy as np

from sdr_app.config.schema import ReceiverConfig
from sdr_app.errors import SounderError
from sdr_app.records.chunk import Chunk
from sdr_app.records.periods import Batch, Reason
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.blocks import BlockEstimator, PeriodBlock
from sdr_app.sounding.correction.calibration import Calibration
from sdr_app.sounding.diagnosis import Diagnoser, Diagnosis, RepeatedFault
from sdr_app.sounding.estimation.estimator import ready_estimator, window_frequencies
from sdr_app.sounding.estimation.period_fit import PeriodFitter
from sdr_app.sounding.estimation.window import plan_window, tap_solver
from sdr_app.sounding.period_log import PeriodLog, Summary
from sdr_app.sounding.sync import bursts
from sdr_app.sounding.sync.acquisition import Lock, find_lock, wide_solver
from sdr_app.sounding.sync.alignment import advanced
from sdr_app.sounding.sync.timeline import Timeline, timing_doubt
from sdr_app.sounding.sync.tracker import Response, Tracker
from sdr_app.waveforms.waveform import Waveform

# Locking is slow, so a recording that is disturbed throughout must not do it at every period.
_MAX_RELOCKS = 4


class Correlator:
    """Correlates the chunks of one location, in order.

    Args:
        receivers: how many chains the chunks have.
        absolute: both ends share time and frequency, and the code starts at whole periods of
            the chunks' time. Delays are then absolute, and the window is held still.
        back_to_back: for calibrating. Links may be dead, and `responses` collects, per run,
            the window's delay in seconds and the half-chip spectra (periods, rx, tx, bins).
    """

    def __init__(
        self,
        waveform: Waveform,
        config: ReceiverConfig,
        receivers: int,
        *,
        absolute: bool = False,
        calibration: Calibration | None = None,
        back_to_back: bool = False,
    ) -> None:
        self._waveform, self._config = waveform, config
        self._absolute, self._back_to_back = absolute, back_to_back
        self._rx = _chosen(config.use_rx, receivers, "receive")
        self._tx = _chosen(config.use_tx, waveform.transmitters, "transmit")
        self._window = plan_window(config, waveform)
        matched = config.estimator == "matched"
        self._estimator = ready_estimator(waveform, self._window, len(self._rx), matched)
        self._fitter = PeriodFitter(waveform, tap_solver(waveform, self._window.width))
        # Made now and remembered, so that the first snapshot does not wait for it.
        wide_solver(waveform, self._window)
        self._correction, self._system_delay_s = None, 0.0
        if calibration:
            calibration.check_links(receivers, waveform.transmitters)
            frequencies_hz = window_frequencies(self._window) * waveform.chip_rate_hz
            self._correction = calibration.correction(frequencies_hz)[self._rx]
            self._system_delay_s = calibration.common_delay_s * calibration.knows_system_delay
        self._log = PeriodLog(waveform, self._window, len(self._rx), self._tx)
        self._time = Timeline(waveform)
        self._repeated = RepeatedFault()
        self._buffer = np.zeros((len(self._rx), 0), np.complex64)
        self._block: PeriodBlock | None = None
        self._lookahead = 0
        self._locked = False
        self._faulty_lock_s: Fraction | None = None
        self._relocks = 0
        self._at_onset = True
        self.responses: list[tuple[float, np.ndarray]] = []

    @property
    def shape(self) -> tuple[int, int, int]:
        """One tensor's (rx, tx, delay)."""
        return self._log.shape

    def process(self, chunk: Chunk) -> Batch:
        """Correlate every whole period that this chunk completes."""
        samples = chunk.samples if self._config.use_rx is None else chunk.samples[self._rx]
        if chunk.starts_stretch:
            self._time.start_stretch(chunk)
            self._log.start_snapshot()
            self._repeated.look_again()
            self._at_onset = True
            self._absolute &= self._time.is_exact
        elif self._buffer.shape[1]:
            samples = np.concatenate([self._buffer, samples], axis=1)
        self._buffer, self._block, self._lookahead = samples, None, samples.shape[1]
        # Damaged samples are judged by their results, not by floating-point warnings.
        with np.errstate(all="ignore"):
            while self._buffer.shape[1] >= self._waveform.samples:
                if self._locked:
                    self._step()
                else:
                    self._acquire()
        self._buffer = self._buffer.copy()
        return self._log.take_batch()

    def finish(self) -> Summary:
        """The judgements that need the whole location."""
        if self._locked and self._tracker.suspected_skew.any() and not self._back_to_back:
            late = np.flatnonzero(self._tracker.suspected_skew)
            late_ns = self._tracker.suspected_skew[late[0]] / self._waveform.chip_rate_hz * 1e9
            self._log.warn(
                ResultWarning(
                    "chain_skew",
                    "receive chains seem out of step: antenna "
                    f"{', '.join(map(str, self._rx[late] + 1))} is {late_ns:+.0f} ns from the "
                    "others throughout; calibrate if cables explain it, otherwise check that all "
                    "radios share one 10 MHz and PPS",
                    redo=True,
                )
            )
        if self._locked and self._tracker.drift_opposes_carrier:
            self._log.warn(
                ResultWarning(
                    "swapped_iq",
                    "I and Q seem swapped: the carrier offset and the clock drift have opposite "
                    "signs; capacity is unaffected but angles are mirrored, so replay with "
                    "--swap-iq",
                )
            )
        return self._log.summary(self._absolute)

    def _advance(self, samples: int) -> None:
        self._buffer = self._buffer[:, samples:]
        self._time.advance(samples)
        periods, part = divmod(samples, self._waveform.samples)
        self._block = self._block[periods:] if self._block and not part else None

    def _period(self, at: int = 0) -> np.ndarray:
        return self._buffer[:, at : at + self._waveform.samples]

    def _acquire(self) -> None:
        """Lock on the cleanest of a few periods in the buffer, or reject the first one."""
        length, level = self._waveform.samples, self._period().var(axis=1)
        finite = np.isfinite(level).all()
        if finite and not self._repeated.covers(level.sum()):
            if self._lock_on(self._buffer):
                return
            self._repeated.note(
                Diagnosis(Reason.NO_SIGNAL), level.sum(), self._buffer.shape[1] // length
            )
        self._log.reject(
            self._time.now_s, Reason.NO_SIGNAL if finite else Reason.NOT_FINITE, 0, level
        )
        # A burst may be starting: keep its head for when the rest has arrived.
        closing_level = self._period()[:, -length // 16 :].var(axis=1).sum()
        self._advance((finite and bursts.after_silence(self._period(), closing_level)) or length)

    def _lock_on(self, samples: np.ndarray, distrust: bool = False) -> bool:
        """Look for the code in the buffer's leading `samples`, and start tracking it."""
        reach_hz = self._config.max_offset_hz
        if found := find_lock(self._fitter, samples, self._waveform, self._window, reach_hz):
            self._adopt(*found, distrust)
        return found is not None

    def _adopt(self, lock: Lock, at: int, distrust: bool) -> None:
        """Start tracking from a lock made on the period `at` samples into the buffer."""
        waveform, period = self._waveform, self._period(at)
        offset_hz = lock.fit.offset_hz
        self._time.set_origin(lock.origin_chips, at)
        arrival_chips = self._time.delay_chips + self._window.guard + self._window.precursor
        if self._absolute and (
            doubt := timing_doubt(waveform, offset_hz, arrival_chips, self._config.max_delay_s)
        ):
            self._absolute = False
            self._log.warn(ResultWarning("timing", doubt, redo=True))
        if lock.echo_lag_chips is not None:
            after_us = (lock.echo_lag_chips - self._window.guard) / waveform.chip_rate_hz * 1e6
            self._log.warn(
                ResultWarning(
                    "window_too_short",
                    f"an echo lies beyond the delay window, {after_us:+.1f} us from its start, "
                    "and is missing from the tensors; replay with a larger --window-taps to "
                    "include it",
                )
            )
        antennas = None if self._back_to_back else (self._rx, self._tx)
        self._block_estimator = BlockEstimator(self._estimator, lock, antennas, self._correction)
        self._diagnoser = Diagnoser(
            waveform, self._fitter, self._block_estimator, period.var(axis=1).sum()
        )
        first = self._block_estimator.estimate(period, lock.origin_chips)
        response = Response(first.spectra[0], first.noise_energy[0])
        self._tracker = Tracker(waveform, self._window, response, self._absolute, offset_hz)
        if not self._back_to_back:
            self._tracker.check_chains(distrust or (at > 0 and self._some_chains_differ(lock)))
        self._skew_at_lock = self._tracker.skew
        # The periods before the chosen one may lie on the other side of a slip.
        self._time.is_exact = at == 0
        self._time.gap_is_known = True
        # A lock made on a clipped period, or with a dead chain, is redone once that is past.
        lock_s = self._time.now_s + at * self._time.sample_s
        self._faulty_lock_s = lock_s if first.reason[0] else None
        self._locked, self._block, self._repeated = True, None, RepeatedFault()

    def _may_relock(self) -> bool:
        """Whether a lock that proves to rest on a faulty period can still be made again."""
        self._relocks += 1
        return self._relocks <= _MAX_RELOCKS and not self._log.has_accepted

    def _some_chains_differ(self, lock: Lock) -> bool:
        """Whether the first period is disturbed on some chains only, as when they slip."""
        fit = lock.fit
        first = self._fitter.fit(
            self._period(), lock.origin_chips, fit.offset_hz, self._block_estimator.solver
        )
        worse = first.noise > 2 * (fit.noise + fit.variation) + 1e-4 * fit.signal
        return bool(worse.any() and not worse.all())

    def _head_block(self) -> tuple[PeriodBlock, float]:
        """The run at the head of the buffer, and how late in its window the first period is."""
        origin = self._time.origin_chips(self._tracker.drift)
        late = self._time.wrapped(origin - self._block.origin_chips) if self._block else 0.0
        if not self._block or abs(late) > self._window.guard / 2:
            self._block, late = (
                self._block_estimator.estimate(self._buffer[:, : self._lookahead], origin),
                0.0,
            )
        return self._block, late

    def _step(self) -> None:
        block, _ = self._head_block()
        is_past = self._faulty_lock_s is not None and self._time.now_s > self._faulty_lock_s
        if is_past and not block.reason[0]:
            self._faulty_lock_s = None
            if self._may_relock():
                self._locked = False
                return
        if not block.reason[0] and not block.usual[0]:
            diagnosis = self._examine(block)
            if diagnosis.reason:
                self._reject(block, diagnosis)
                return
            block, _ = self._head_block()
        if block.reason[0]:
            self._log.reject(self._time.now_s, Reason(block.reason[0]), block.antenna[0], block[:1])
            self._advance(self._waveform.samples)
        else:
            self._accept()

    def _examine(self, block: PeriodBlock) -> Diagnosis:
        """Judge the head period. If it is sound, learn from it and drop the stale estimate."""
        level, waveform = float(block.level[0].sum()), self._waveform
        if self._repeated.covers(level):
            return self._repeated.diagnosis
        origin = self._time.origin_chips(self._tracker.drift)
        diagnosis = self._diagnoser.examine(
            self._period(),
            origin,
            self._tracker.chip_profile(),
            2 / float(waveform.period_s) if self._time.follows_on else self._config.max_offset_hz,
            min(self._window.taps, waveform.chips // 8) if self._at_onset else 0,
        )
        if not diagnosis.fit:
            self._repeated.note(diagnosis, level)
            return diagnosis
        self._block_estimator.offset_hz, self._block_estimator.dc = (
            diagnosis.fit.offset_hz,
            diagnosis.fit.dc,
        )
        self._block_estimator.noise.learn_fit(diagnosis.fit)
        if diagnosis.moved_samples:
            self._move(
                diagnosis.moved_samples * waveform.chips / waveform.samples, diagnosis.moved_samples
            )
            self._time.is_exact = False
        # More trouble is likely, and would waste a long estimate.
        self._block, self._lookahead = None, 8 * waveform.samples
        return diagnosis

    def _reject(self, block: PeriodBlock, diagnosis: Diagnosis) -> None:
        reason = diagnosis.reason
        if reason != Reason.SILENCE and block.clipped[0].any():
            reason = Reason.CLIPPED
        antenna = int(self._rx[diagnosis.chain - 1]) + 1 if diagnosis.chain else 0
        self._log.reject(self._time.now_s, reason, antenna, block[:1])
        self._advance(diagnosis.resume or self._waveform.samples)
        self._at_onset = reason == Reason.SILENCE
        if reason in (Reason.SLIP, Reason.SILENCE):
            self._time.is_exact = False
        if reason == Reason.SLIP:
            self._time.note_slip()
        if reason == Reason.SILENCE:
            self._lookahead = 8 * self._waveform.samples
            self._time.follows_on &= self._absolute
        if reason == Reason.OUT_OF_STEP:
            self._tracker.confirm_suspected_skew()

    def _move(self, chips: float, jump_samples: int) -> None:
        self._time.move(chips, self._tracker.drift)
        if jump_samples and self._time.follows_on:
            self._time.note_slip(jump_samples * self._waveform.chips / self._waveform.samples)
        if self._log.has_accepted and (self._time.follows_on or self._absolute):
            self._log.slip_samples += jump_samples

    def _accept(self) -> None:
        """Align and emit the head run's leading sound periods; its first is known to be sound."""
        tracker, time, length = self._tracker, self._time, self._waveform.samples
        block, late = self._head_block()
        for _ in range(3):
            first = Response(advanced(block.spectra[0], late), block.noise_energy[0])
            placement = tracker.place(first, time)
            self._move(placement.shift_chips, placement.jump_samples)
            if placement.unsure:
                self._log.warn(
                    ResultWarning(
                        "uncertain_alignment",
                        "samples slipped while the channel faded, and with so few links later "
                        "tensors may be realigned about a chip wrongly; measure again if the "
                        "models matter",
                    )
                )
            placed, (block, late) = block, self._head_block()
            if block is placed:
                break
        if self._skew_at_lock.any() and not np.array_equal(tracker.skew, self._skew_at_lock):
            # The chains may be back in step, but window and skew were judged while they were not.
            self._skew_at_lock = tracker.skew
            if self._may_relock() and self._lock_on(self._period(), distrust=True):
                return
        time.settle()
        if tracker.disowns_past:
            self._log.revoke_all(Reason.OUT_OF_STEP)
            tracker.disowns_past = False
        unsound = np.flatnonzero(~block.usual[1:] | (block.reason[1:] > 0))
        block = block[: unsound[0] + 1] if len(unsound) else block
        shifts = tracker.follow(
            block.spectra, block.noise_energy, late, self._block_estimator.offset_hz
        )
        block = block[: len(shifts)]
        if tracker.skew.any():
            chains = self._rx[np.flatnonzero(tracker.skew)] + 1
            self._log.reject(time.now_s, Reason.OUT_OF_STEP, chains[0] * (len(chains) == 1), block)
        else:
            self._emit(block, shifts)
        self._block_estimator.noise.learn_block(block.noise)
        self._block_estimator.level = float(block.level[-1].sum())
        time.set_origin(
            block.origin_chips + shifts[-1] + tracker.recentre(), (len(block) - 1) * length
        )
        self._advance(len(block) * length)
        self._repeated, self._at_onset = RepeatedFault(), False
        self._lookahead = max(self._lookahead, 4 * len(block) * length)

    def _emit(self, block: PeriodBlock, shifts_chips: np.ndarray) -> None:
        waveform, window = self._waveform, self._window
        slip_chips = self._log.slip_samples * waveform.chips / waveform.samples
        start_s = self._time.wrapped(self._time.delay_chips - slip_chips) / waveform.chip_rate_hz
        first_delay_s = -window.precursor / waveform.chip_rate_hz
        if self._absolute:
            first_delay_s = start_s + window.guard / waveform.chip_rate_hz - self._system_delay_s
        taps = self._estimator.taps(block.spectra, shifts_chips)
        if self._back_to_back:
            pairs = zip(block.spectra, shifts_chips, strict=True)
            self.responses.append((start_s, np.array([advanced(*pair) for pair in pairs])))
        self._block_estimator.offset_hz = self._log.accept(
            self._time.now_s, block, taps, first_delay_s, self._block_estimator.offset_hz
        )


def _chosen(numbers: tuple[int, ...] | None, count: int, side: str) -> np.ndarray:
    if numbers and max(numbers) > count:
        raise SounderError(f"there is no {side} antenna {max(numbers)}; they run from 1 to {count}")
    return np.array(numbers) - 1 if numbers else np.arange(count)
