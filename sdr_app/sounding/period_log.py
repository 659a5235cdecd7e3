"""Writing down every period of a location."""

from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

import numpy as np

from sdr_app.records.periods import Batch, Reason, period_dtype
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.blocks import PeriodBlock
from sdr_app.sounding.estimation.window import Window
from sdr_app.sounding.quality.hindsight import Hindsight
from sdr_app.sounding.sync.alignment import energy, reframed
from sdr_app.waveforms.waveform import Waveform


@dataclass(frozen=True)
class Summary:
    """What is known when a location ends.

    Attributes:
        absolute: whether `first_delay_s` counts from the transmitter's antenna.
        revoked: (reason, first, stop) runs of periods that have another reason in hindsight.
        held: the last periods, if the correlator was still holding some back.
    """

    absolute: bool
    revoked: tuple[tuple[int, int, int], ...]
    warnings: tuple[ResultWarning, ...]
    held: Batch | None = None


class PeriodLog:
    """Collects rows and tensors until they are taken as a batch.

    Attributes:
        shape: the (rx, tx, delay) of the tensors to come.
        slip_samples: how far the stream has jumped so far.
    """

    def __init__(self, waveform: Waveform, window: Window, receivers: int, tx: np.ndarray) -> None:
        self._waveform, self._window, self._tx = waveform, window, tx
        self._period_s, self._dtype = float(waveform.period_s), period_dtype(receivers)
        self.shape = (receivers, len(tx), window.taps)
        self.slip_samples = 0
        self._pending: list[Batch] = []
        self._snapshot = -1
        self._start_s: Fraction | None = None
        self._count = self._moved_chips = 0
        self._previous: np.ndarray | None = None
        self._hindsight = Hindsight(self._period_s)
        self._warnings: dict[str, ResultWarning] = {}

    @property
    def has_accepted(self) -> bool:
        return self._previous is not None

    @property
    def has_bursts(self) -> bool:
        return self._hindsight.has_bursts

    def note_burst_edge(self) -> None:
        self._hindsight.burst_edges += 1

    def warn(self, warning: ResultWarning) -> None:
        """Add a warning, in place of any earlier one with its code."""
        self._warnings[warning.code] = warning

    def start_snapshot(self) -> None:
        self._snapshot += 1

    def set_window(self, window: Window) -> None:
        self._window, self.shape = window, (*self.shape[:2], max(window.taps, self.shape[2]))

    def move_window(self, later_chips: int) -> None:
        """From now on the window starts `later_chips` later. The first tensor sets the origin."""
        if self._previous is not None:
            self._moved_chips += later_chips
            self._previous = reframed(self._previous, self._window.taps, later_chips)

    def _rows(self, time_s: Fraction, count: int, block: PeriodBlock | None) -> np.ndarray:
        self._start_s = time_s if self._start_s is None else self._start_s
        rows = np.zeros(count, self._dtype)
        rows["snapshot"] = self._snapshot
        rows["time_s"] = float(time_s - self._start_s) + self._period_s * np.arange(count)
        rows["slip_samples"] = self.slip_samples
        if block:
            rows["level"], rows["signal"], rows["noise"] = block.level, block.signal, block.noise
            rows["tap_noise"], rows["clipped_samples"] = block.tap_noise, block.clipped
        self._count += count
        return rows

    def reject(
        self,
        time_s: Fraction,
        reason: Reason,
        antenna: int,
        seen: PeriodBlock | np.ndarray,
        is_codeless: bool = False,
    ) -> None:
        """Leave out a block's periods, or one period of which only the level (rx,) is known."""
        block = seen if isinstance(seen, PeriodBlock) else None
        if is_codeless and reason != Reason.SILENCE:
            self._hindsight.note_codeless(self._count)
        rows = self._rows(time_s, len(block) if block else 1, block)
        rows["reason"], rows["antenna"] = reason, antenna
        if not block:
            rows["level"] = seen
        self._pending.append(Batch(rows, np.full((len(rows), *self.shape), np.nan, np.complex64)))

    def accept(
        self,
        time_s: Fraction,
        block: PeriodBlock,
        taps: np.ndarray,
        first_delay_s: float | None,
        offset_hz: float,
        tuning_hz: float,
    ) -> float:
        """Keep a block whose aligned `taps` (periods, rx, tx, width) still include the guards.

        Args:
            first_delay_s: None if delays are relative to the first tensor's first arrival.
            offset_hz: the carrier offset, beyond the `tuning_hz` that was intended.

        Returns:
            How much higher the phase steps within the block show the carrier to be, in hertz.
        """
        guard, kept = self._window.guard, self._window.taps
        if not np.array_equal(self._tx, np.arange(taps.shape[2])):
            taps = taps[:, :, self._tx]
        if first_delay_s is None:
            first_delay_s = (
                self._moved_chips - self._window.precursor
            ) / self._waveform.chip_rate_hz
        inside = taps[..., guard : guard + kept].copy()
        self._hindsight.note_accepted(self._count, block.noise, block.signal, block.variation)
        rows = self._rows(time_s, len(block), block)
        rows["first_delay_s"], rows["carrier_offset_hz"] = first_delay_s, offset_hz
        # The outermost guard taps carry the wrap-around of the timing shift.
        near = np.concatenate([taps[..., 1:guard], taps[..., guard + kept : -1]], axis=3)
        outside = energy(near) - block.tap_noise * near[0, 0].size + block.echo_power
        rows["outside_power"] = outside.sum(axis=1)
        rows["error_db"] = self._error_db(block, inside)

        flat = inside.reshape(len(inside), -1)
        steps = np.array([np.vdot(a, b) for a, b in pairwise(flat)], complex)
        first = 0.0 if self._previous is None else np.angle(np.vdot(self._previous, inside[0]))
        phase = first + np.concatenate([[0], np.cumsum(np.angle(steps))])
        flat *= np.exp(-1j * phase).astype(np.complex64)[:, None]
        intended = 2 * np.pi * (tuning_hz * rows["time_s"] % 1)
        rows["carrier_phase_rad"] = np.angle(np.exp(1j * (phase - intended)))
        self._previous = inside[-1]
        self._pending.append(Batch(rows, inside))

        excess = np.angle(steps * np.exp(-2j * np.pi * (offset_hz + tuning_hz) * self._period_s))
        if len(excess) < 3 or np.std(excess) > 0.05 or abs(excess.mean()) > 0.5:
            return 0.0
        return float(excess.mean()) / (2 * np.pi * self._period_s)

    def _error_db(self, block: PeriodBlock, tensors: np.ndarray) -> np.ndarray:
        """Each tensor's expected error over the energy that it has without that error."""
        error = block.tap_noise.sum(axis=1) * tensors[0, 0].size
        extra = block.extra_error.sum(axis=1) * len(self._tx) / self._waveform.transmitters
        signal = np.maximum(energy(tensors).sum(axis=1) - error, 0.01 * error)
        return np.clip(np.nan_to_num(10 * np.log10((error + extra) / signal)), -200, 200)

    def revoke_all(self, reason: Reason) -> None:
        """Withdraw everything accepted so far."""
        self._hindsight.revoke_all(reason)

    def take_batch(self) -> Batch:
        """Everything written since the last call, in the widest window so far."""
        batches, self._pending = self._pending, []
        if len(batches) == 1 and batches[0].taps.shape[1:] == self.shape:
            return batches[0]
        rows = np.concatenate([np.zeros(0, self._dtype), *(batch.rows for batch in batches)])
        taps, at = np.zeros((len(rows), *self.shape), np.complex64), 0
        for batch in batches:
            taps[at : at + len(batch.rows), ..., : batch.taps.shape[3]] = batch.taps
            at += len(batch.rows)
        taps[rows["reason"] != Reason.ACCEPTED] = np.nan
        return Batch(rows, taps)

    def summary(self, absolute: bool) -> Summary:
        return Summary(absolute, self._hindsight.revoked(), tuple(self._warnings.values()))
