"""Writing down every period of a location, and the judgements that need all of them."""

from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

import numpy as np

from sdr_app.records.periods import Batch, Reason, noise_error_db, period_dtype
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.blocks import PeriodBlock
from sdr_app.sounding.estimation.window import Window
from sdr_app.sounding.quality import checks
from sdr_app.sounding.sync.alignment import energy
from sdr_app.waveforms.waveform import Waveform


@dataclass(frozen=True)
class Summary:
    """What is known when a location ends.

    Attributes:
        absolute: whether `first_delay_s` counts from the transmitter's antenna.
        revoked: (reason, first, stop) runs of periods, accepted at first, that proved bad.
        held: the last periods, if the correlator was still holding some back.
    """

    absolute: bool
    revoked: tuple[tuple[int, int, int], ...]
    warnings: tuple[ResultWarning, ...]
    held: Batch | None = None


class PeriodLog:
    """Collects rows and tensors until they are taken as a batch."""

    def __init__(self, waveform: Waveform, window: Window, receivers: int, tx: np.ndarray) -> None:
        self._period_s, self._window, self._tx = float(waveform.period_s), window, tx
        self._dtype = period_dtype(receivers)
        self.shape = (receivers, len(tx), window.taps)
        self._pending: list[Batch] = []
        self._snapshot = -1
        self._start_s: Fraction | None = None
        self._count = 0
        self._previous: np.ndarray | None = None
        self._accepted: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._revoked: list[tuple[int, int, int]] = []
        self.slip_samples = 0
        self._warnings: dict[str, ResultWarning] = {}

    @property
    def has_accepted(self) -> bool:
        return self._previous is not None

    def warn(self, warning: ResultWarning) -> None:
        """Add a warning, in place of any earlier one with its code."""
        self._warnings[warning.code] = warning

    def start_snapshot(self) -> None:
        self._snapshot += 1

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
        self, time_s: Fraction, reason: Reason, antenna: int, seen: PeriodBlock | np.ndarray
    ) -> None:
        """Leave out the periods of a run, or one period of which only the level (rx,) is known."""
        block = seen if isinstance(seen, PeriodBlock) else None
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
        first_delay_s: float,
        offset_hz: float,
    ) -> float:
        """Keep a run whose aligned `taps` (periods, rx, tx, width) still include the guards.

        Returns the carrier offset in hertz as the phase steps within the run refine it.
        """
        guard, kept = self._window.guard, self._window.taps
        if not np.array_equal(self._tx, np.arange(taps.shape[2])):
            taps = taps[:, :, self._tx]
        inside = taps[..., guard : guard + kept].copy()
        self._accepted.append((self._count + np.arange(len(block)), block.noise, block.signal))
        rows = self._rows(time_s, len(block), block)
        rows["first_delay_s"], rows["carrier_offset_hz"] = first_delay_s, offset_hz
        # The outermost guard taps carry the wrap-around of the timing shift.
        near = np.concatenate([taps[..., 1:guard], taps[..., guard + kept : -1]], axis=3)
        outside = energy(near) - block.tap_noise * near[0, 0].size + block.echo_power
        rows["outside_power"] = outside.sum(axis=1)

        flat = inside.reshape(len(inside), -1)
        steps = np.array([np.vdot(a, b) for a, b in pairwise(flat)], complex)
        first = 0.0 if self._previous is None else np.angle(np.vdot(self._previous, flat[0]))
        phase = first + np.concatenate([[0], np.cumsum(np.angle(steps))])
        turn = np.exp(-1j * phase)
        flat *= turn.astype(np.complex64)[:, None]
        rows["carrier_phase_rad"] = -np.angle(turn)
        self._previous = flat[-1]
        rows["error_db"] = noise_error_db(rows, self.shape)
        self._pending.append(Batch(rows, inside))

        excess = np.angle(steps * np.exp(-2j * np.pi * offset_hz * self._period_s))
        if len(excess) < 3 or np.std(excess) > 0.05 or abs(excess.mean()) > 0.5:
            return offset_hz
        return offset_hz + float(excess.mean()) / (2 * np.pi * self._period_s)

    def revoke_all(self, reason: Reason) -> None:
        """Withdraw everything accepted so far."""
        for index, _, _ in self._accepted:
            self._revoked.append((int(reason), int(index[0]), int(index[-1]) + 1))
        self._accepted = []

    def take_batch(self) -> Batch:
        """Everything written since the last call."""
        batches, self._pending = self._pending, []
        if len(batches) == 1:
            return batches[0]
        batches.append(Batch(np.zeros(0, self._dtype), np.zeros((0, *self.shape), np.complex64)))
        return Batch(
            np.concatenate([batch.rows for batch in batches]),
            np.concatenate([batch.taps for batch in batches]),
        )

    def summary(self, absolute: bool) -> Summary:
        revoked = list(self._revoked)
        if self._accepted:
            index, noise, signal = (np.concatenate(c) for c in zip(*self._accepted, strict=True))
            noisy = index[checks.noisy_in_hindsight(noise, signal)]
            for block in (
                np.split(noisy, np.flatnonzero(np.diff(noisy) > 1) + 1) if len(noisy) else ()
            ):
                revoked.append((int(Reason.INTERFERENCE), int(block[0]), int(block[-1]) + 1))
        return Summary(absolute, tuple(revoked), tuple(self._warnings.values()))
