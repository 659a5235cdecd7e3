"""What searching and tracking share at one location."""

from dataclasses import replace

import numpy as np

from sdr_app.records.chunk import Chunk
from sdr_app.records.periods import Batch, Reason
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.correction.calibration import Calibration
from sdr_app.sounding.estimation.estimator import Estimator, window_frequencies
from sdr_app.sounding.estimation.period_fit import PeriodFitter
from sdr_app.sounding.estimation.tuned import make_estimator
from sdr_app.sounding.estimation.window import Window, plan_window, tap_solver
from sdr_app.sounding.fault_chain import FaultChain
from sdr_app.sounding.fault_handler import FittedPeriod, Sounding
from sdr_app.sounding.period_log import PeriodLog, Summary
from sdr_app.sounding.sample_buffer import SampleBuffer
from sdr_app.sounding.sync.acquisition import Acquirer
from sdr_app.sounding.sync.echoes import EchoSurvey
from sdr_app.sounding.sync.lock import Lock

# Locking is slow, so a recording that is disturbed throughout must not do it at every period.
_MAX_RELOCKS = 4


class Reception:
    """The samples, the record of the periods, and the tools that work on them.

    Attributes:
        absolute: delays still count from the transmitter's antenna.
        system_delay_s: the radios' own share of such a delay, as far as a calibration knows it.
    """

    def __init__(
        self,
        sounding: Sounding,
        absolute: bool,
        calibration: Calibration | None,
        threshold_db: float,
    ) -> None:
        waveform, config = sounding.waveform, sounding.config
        self.sounding, self.waveform, self.absolute = sounding, waveform, absolute
        window = plan_window(config, waveform)
        self._calibration = calibration
        self._estimators: dict[Window, Estimator] = {}
        # Made now, so that the first snapshot does not wait for it.
        self.estimator(window)
        self.fitter = PeriodFitter(waveform, tap_solver(waveform, window.width))
        may_grow = "window_taps" not in config.model_fields_set
        self.survey = EchoSurvey(waveform, self.fitter, threshold_db, may_grow)
        self.acquirer = Acquirer(waveform, config, self.fitter, window, self.survey)
        self.faults = FaultChain(sounding)
        self.buffer = SampleBuffer(waveform, len(sounding.rx), self.faults)
        self.log = PeriodLog(waveform, window, len(sounding.rx), sounding.tx)
        self.system_delay_s = 0.0
        if calibration and calibration.knows_system_delay:
            self.system_delay_s = calibration.common_delay_s
        self.responses: list[tuple[float, np.ndarray]] = []
        self._relocks = 0

    def estimator(self, window: Window) -> Estimator:
        if window not in self._estimators:
            matched = self.sounding.config.estimator == "matched"
            made = make_estimator(self.waveform, window, len(self.sounding.rx), matched)
            self._estimators = {window: made}
        return self._estimators[window]

    def correction(self, window: Window) -> np.ndarray | None:
        """The calibration's filter (rx, tx, bins), if there is one."""
        if not self._calibration:
            return None
        frequencies_hz = window_frequencies(window) * self.waveform.chip_rate_hz
        return self._calibration.correction(frequencies_hz)[self.sounding.rx]

    def take(self, chunk: Chunk) -> None:
        all_chains = self.sounding.config.use_rx is None
        self.buffer.take(chunk, chunk.samples if all_chains else chunk.samples[self.sounding.rx])
        if chunk.starts_stretch:
            self.log.start_snapshot()
            self.absolute &= self.buffer.time.is_exact

    def may_relock(self) -> bool:
        """Whether a lock that proves to rest on a faulty period can still be made again."""
        self._relocks += 1
        return self._relocks <= _MAX_RELOCKS and not self.log.has_accepted

    def look_for_faults(self, lock: Lock) -> bool:
        """Show the fault handlers a fitted period. True if the samples were corrected anew."""
        buffer, period = self.buffer, slice(lock.start, lock.start + self.waveform.samples)
        fitted = FittedPeriod(
            raw=buffer.raw[:, period],
            samples=buffer.samples[:, period],
            time_s=buffer.elapsed_s(lock.start),
            fit=lock.fit,
            origin_chips=lock.origin_chips,
            fitter=self.fitter,
            solver=tap_solver(self.waveform, lock.window.width, lock.echoes),
        )
        if changed := self.faults.see_period(fitted):
            buffer.correct_again()
        return changed

    def take_batch(self) -> Batch:
        self.buffer.release()
        batch = self.log.take_batch()
        self.faults.see_batch(batch)
        return batch

    def summary(self, warnings: list[ResultWarning]) -> Summary:
        """The log's summary, with the tracker's `warnings` and what the fault handlers found."""
        for warning in warnings:
            self.log.warn(warning)
        summary, revoked = self.log.summary(self.absolute), self.faults.revoked()
        of_faults, explained = self.faults.warnings(), self.faults.explained()
        named = {warning.code for warning in of_faults}
        found = [*of_faults, *(each for each in summary.warnings if each.code not in named)]
        # The code's phase was then taken from samples that the timestamps do not describe.
        is_stale = any(reason == Reason.STALE for reason, _, _ in revoked)
        return replace(
            summary,
            absolute=summary.absolute and not is_stale,
            revoked=(*summary.revoked, *revoked),
            warnings=tuple(each for each in found if each.code not in explained),
        )
