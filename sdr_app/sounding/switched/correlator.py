"""A switched array's samples in, one H-tensor and one verdict for every scan out."""

from collections import deque
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from sdr_app.config.schema import Config
from sdr_app.errors import SounderError
from sdr_app.records.chunk import Chunk
from sdr_app.records.periods import Batch, Reason, period_dtype
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.correction.calibration import Calibration
from sdr_app.sounding.period_log import Summary
from sdr_app.sounding.switched import thresholds
from sdr_app.sounding.switched.clocks import ClockEstimate, pooled
from sdr_app.sounding.switched.dwells import DwellReader, energy, undoing
from sdr_app.sounding.switched.framing import ScanFramer, ScanTime
from sdr_app.sounding.switched.front_end import FrontEnd
from sdr_app.sounding.switched.placement import lateness_chips
from sdr_app.sounding.switched.ports import SwitchWatch
from sdr_app.sounding.switched.scan_fit import Scan, ScanFit, ScanFitter
from sdr_app.sounding.switched.solver import plan_scan_window, response_solver
from sdr_app.sounding.switched.timing import DelayReference
from sdr_app.sounding.switched.variation import ScanVariation
from sdr_app.waveforms.switching import duration_text, plan_scans
from sdr_app.waveforms.waveform import Waveform


@dataclass(frozen=True)
class _Accepted:
    """The last accepted scan: its uncalibrated `responses` (rx, tx, F), and its `tensor`."""

    responses: np.ndarray
    tensor: np.ndarray
    origin_chips: float
    time: ScanTime
    noise_error: float


class ScanCorrelator:
    """Correlates the chunks of one location, in order. A row of its batches is one scan.

    The first few scans are held back until they have fixed the carrier offset between them.

    Args:
        receivers: how many chains the chunks have.
        absolute: both ends share time and frequency, and the waveform starts at whole periods
            of the chunks' time.
        back_to_back: for calibrating. Links may be dead or alike, and `responses` collects each
            accepted scan's first delay in seconds and its responses (rx, tx, F).

    Attributes:
        shape: one tensor's (rx, tx, delay), in antennas.
    """

    def __init__(
        self,
        config: Config,
        waveform: Waveform,
        receivers: int,
        *,
        absolute: bool = False,
        calibration: Calibration | None = None,
        back_to_back: bool = False,
    ) -> None:
        if config.receiver.estimator != "joint":
            raise SounderError("switched arrays use the joint estimator; leave out --estimator")
        self._config, self._waveform, self._back_to_back = config, waveform, back_to_back
        self._schedule = schedule = plan_scans(config, waveform)
        window = plan_scan_window(config.receiver, waveform, schedule.periods)
        self.solver = solver = response_solver(waveform, window)
        self._reader = DwellReader(schedule, solver)
        self._tuned_hz = config.receiver.tuning_offset_hz
        self._fitter = ScanFitter(
            self._reader, solver, self._tuned_hz, config.receiver.max_offset_hz
        )
        undoes_droop = not (calibration or back_to_back)
        self._front_end = FrontEnd(
            config.receiver, waveform, schedule, receivers, solver.frequencies, undoes_droop
        )
        self._framer = ScanFramer(schedule)
        antennas = receivers * schedule.rx_ports, waveform.transmitters * schedule.tx_ports
        self._watch = SwitchWatch(config, schedule, *antennas)
        self._used = np.ix_(self._watch.rx, self._watch.tx)
        self.shape = (len(self._watch.rx), len(self._watch.tx), window.taps)
        self._variation = ScanVariation(schedule, self._reader.period_s)
        self._correction, system_delay_s = None, 0.0
        if calibration:
            calibration.check_links(*antennas)
            frequencies_hz = solver.frequencies * waveform.chip_rate_hz
            self._correction = calibration.correction(frequencies_hz)[self._used]
            system_delay_s = calibration.common_delay_s * calibration.knows_system_delay
        self._delays = DelayReference(
            waveform, window, absolute, system_delay_s, config.receiver.max_delay_s
        )
        self._held: list[tuple[Scan, ScanTime]] = []
        self._clocks: deque[ClockEstimate] = deque(maxlen=thresholds.POOLED_SCANS)
        self._start_s: Fraction | None = None
        self._released = 0
        self._last: _Accepted | None = None
        self._wrapped: list[float] = []
        self.responses: list[tuple[float, np.ndarray]] = []

    def process(self, chunk: Chunk) -> Batch:
        """Correlate every scan that this chunk completes."""
        hold = min(thresholds.HELD_SCANS, self._config.schedule.snapshots)
        batches = []
        for samples, time in self._framer.scans(chunk):
            self._held.append((self._fit(self._front_end.corrected(samples), time), time))
            if self._released or len(self._held) >= hold:
                batches.append(self._release())
        if len(batches) == 1:
            return batches[0]
        batches.append(self._blank(0))
        return Batch(
            np.concatenate([batch.rows for batch in batches]),
            np.concatenate([batch.taps for batch in batches]),
        )

    def finish(self) -> Summary:
        """The scans still held, and the judgements that need the whole location."""
        held = self._release() if self._held else None
        found = [*self._watch.warnings(), *self._delays.warnings(), *self._front_end.warnings()]
        if self._last:
            snr_db = self._config.analysis.snr_db
            found += self._variation.warnings(self._last.tensor, self._last.noise_error, snr_db)
            if (share := float(np.mean(self._wrapped))) > thresholds.WRAPPED_ENERGY:
                span_s = self.solver.window.span / self._waveform.chip_rate_hz
                text = (
                    f"echoes fill the {duration_text(span_s)} that the waveform tells apart, with "
                    f"{100 * share:.1f} % of the energy at its far end, so later ones wrap around "
                    "and delay figures are in doubt; use a longer period"
                )
                found.append(ResultWarning("period_too_short", text))
        if count := self._framer.cut_short:
            cure = "" if self._released else "; check that [switching] is what the switches did"
            text = (
                f"{count} capture(s) ended before their scan's {self._schedule.scan_samples:,} "
                f"samples were complete, and gave no tensor{cure}"
            )
            found.append(ResultWarning("short_scan", text))
        return Summary(self._delays.absolute, (), tuple(found), held=held)

    def _fit(self, samples: np.ndarray, time: ScanTime) -> Scan:
        self._start_s = time.time_s if self._start_s is None else self._start_s
        self._delays.absolute &= time.is_exact
        start_chips = float(time.time_s / self._waveform.period_s % 1) * self._waveform.chips
        since_s = float(time.time_s - self._start_s)
        # Damaged samples are judged by their results, not by floating-point warnings.
        with np.errstate(all="ignore"):
            scan = self._fitter.fit(samples, since_s, start_chips, self._delays.absolute)
        if scan.fit and not scan.reason:
            self._delays.check(self._beyond_tuning(scan.fit.clocks), scan.fit.origin_chips)
        return scan

    def _beyond_tuning(self, clocks: ClockEstimate) -> ClockEstimate:
        """The offsets without the one by which the receiver was tuned aside on purpose."""
        return replace(clocks, offsets_hz=clocks.offsets_hz - [self._tuned_hz, 0])

    def _blank(self, count: int) -> Batch:
        rows = np.zeros(count, period_dtype(self.shape[0]))
        return Batch(rows, np.full((count, *self.shape), np.nan, np.complex64))

    def _release(self) -> Batch:
        """Turn the held scans into rows and tensors."""
        held, self._held = self._held, []
        batch = self._blank(len(held))
        sound = [scan.fit for scan, _ in held if scan.fit and not scan.reason]
        self._clocks.extend(self._beyond_tuning(fit.clocks) for fit in sound)
        self._watch.expect([(fit.responses, self._noise_share(fit)) for fit in sound])
        place = len(self._clocks) - len(sound)
        for number, (scan, time) in enumerate(held):
            row = batch.rows[number : number + 1]
            self._released += 1
            self._describe(row, scan, time)
            if scan.fit and scan.reason == Reason.UNSTEADY_DWELL:
                self._watch.note_unsteady(self._released, scan.fit.unsteady.any(axis=0))
            if scan.fit and not scan.reason:
                tensor = self._tensor(row, scan.fit, time, self._pooled_clocks(place))
                batch.taps[number] = np.nan if tensor is None else tensor
                place += 1
        for number in np.flatnonzero(batch.accepted):
            error = 10 ** (batch.rows["error_db"][number] / 10) + self._variation.count()
            batch.rows["error_db"][number] = 10 * np.log10(error)
        return batch

    def _pooled_clocks(self, place: int) -> ClockEstimate:
        if self._back_to_back and self._delays.absolute and not self._tuned_hz:
            # The ends are locked, and a single connected link would measure that only roughly.
            return ClockEstimate(np.zeros(2), np.zeros((2, 2)))
        chip_share = self._waveform.chip_rate_hz / self._waveform.carrier_hz
        return pooled(list(self._clocks), place, chip_share)

    def _by_link(self, values: np.ndarray) -> np.ndarray:
        """Values (rx chain, dwell) as (rx, tx), for the antennas in use."""
        by_chain = np.repeat(values[..., None], self._waveform.transmitters, axis=2)
        return self._schedule.by_antenna(by_chain)[self._used]

    def _noise_share(self, fit: ScanFit) -> np.ndarray:
        """Each dwell's noise over its signal, once it is averaged."""
        noise = fit.noise.sum(axis=0) * self.solver.rank / self._schedule.periods
        return noise / (fit.signal.sum(axis=0) + 1e-30 * noise)

    def _describe(self, row: np.ndarray, scan: Scan, time: ScanTime) -> None:
        """Fill in what is known of a scan whether or not it is kept."""
        assert self._start_s is not None
        row["snapshot"], row["time_s"] = time.stretch, float(time.time_s - self._start_s)
        row["reason"] = scan.reason
        row["level"] = self._by_link(scan.level).mean(axis=1)
        clipped = self._by_link(scan.clipped).sum(axis=1)
        row["clipped_samples"] = clipped // self._waveform.transmitters

    def _tensor(
        self, row: np.ndarray, fit: ScanFit, time: ScanTime, clocks: ClockEstimate
    ) -> np.ndarray | None:
        """A steady scan's tensor, with its row filled in; None if its ports disqualify it."""
        solver, times_s = self.solver, self._reader.times_s
        left_hz = clocks.offsets_hz + np.array([self._tuned_hz, 0]) - fit.removed_hz
        left = undoing(left_hz, times_s, solver.frequencies)
        by_dwell = fit.responses * left[:, None]
        responses = self._schedule.by_antenna(by_dwell)[self._used]
        tensor = solver.taps(responses)
        tap_noise = self._by_link(fit.noise) * solver.noise_gain / self._schedule.periods
        signal = np.maximum(energy(tensor) - tap_noise * self.shape[2], 0).sum(axis=1)
        row["signal"], row["tap_noise"] = signal, tap_noise.mean(axis=1)
        # On the taps' scale, so that signal over noise is the SNR in the band, before averaging.
        scale = signal.sum() / (self._by_link(fit.signal).sum() + 1e-300) * len(solver.bins)
        row["noise"] = self._by_link(fit.noise).sum(axis=1) * scale
        row["carrier_offset_hz"] = clocks.offsets_hz[0]
        self._variation.add_dwells(fit.change)
        if not self._back_to_back:
            row["reason"], row["antenna"] = self._watch.judge(
                self._released,
                tensor,
                tap_noise * self.shape[2],
                (by_dwell, self._noise_share(fit)),
                sum(self._variation.errors()),
                clocks.error(times_s),
            )
            if row["reason"].any():
                return None

        responses, phase_rad = self._aligned(responses, fit, time, tap_noise.sum() * self.shape[2])
        first_delay_s = self._delays.first_delay_s(fit.origin_chips)
        if self._back_to_back:
            self.responses.append((first_delay_s, responses * np.exp(1j * phase_rad)))
        correction = self._front_end.equaliser if self._correction is None else self._correction
        tensor = solver.taps(responses if correction is None else responses * correction)
        if correction is not None:
            weights = solver.pulse**2 / np.sum(solver.pulse**2)
            tap_noise = tap_noise * (np.abs(correction) ** 2 @ weights)
            gain = energy(tensor).sum(axis=1) / (signal + 1e-300)
            row["signal"], row["noise"] = row["signal"] * gain, row["noise"] * gain
        noise_error = float(tap_noise.sum() * self.shape[2] / energy(tensor).sum())
        row["tap_noise"], row["carrier_phase_rad"] = tap_noise.mean(axis=1), phase_rad
        row["first_delay_s"] = first_delay_s
        row["outside_power"] = fit.outside_share * row["signal"].sum()
        row["error_db"] = 10 * np.log10(noise_error + fit.misfit + clocks.error(times_s))
        self._wrapped.append(fit.wrapped_share)
        self._last = _Accepted(responses, tensor, fit.origin_chips, time, noise_error)
        return tensor

    def _aligned(
        self, responses: np.ndarray, fit: ScanFit, time: ScanTime, noise: float
    ) -> tuple[np.ndarray, float]:
        """`responses` in step with the last accepted scan's, and the phase that this removed."""
        if not (last := self._last):
            return responses, 0.0
        before, radians = last.responses, 2j * np.pi * self.solver.frequencies
        if self._delays.absolute:
            moved_chips = fit.origin_chips - last.origin_chips
            before = before * np.exp(radians * moved_chips).astype(np.complex64)
        else:
            late_chips = lateness_chips(responses, before, self.solver.frequencies)
            responses = responses * np.exp(radians * late_chips).astype(np.complex64)
        phase_rad = float(np.angle(np.vdot(before, responses)))
        responses = responses * np.complex64(np.exp(-1j * phase_rad))
        gap_s = float(time.time_s - last.time.time_s) if time.is_known else None
        self._variation.add_step(
            self.solver.taps(before), self.solver.taps(responses), noise, gap_s
        )
        return responses, phase_rad
