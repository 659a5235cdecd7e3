"""A recording that begins with samples left in the radio's buffers by an earlier capture."""

import numpy as np

from sdr_app.records.periods import Batch, Reason
from sdr_app.sounding import thresholds
from sdr_app.sounding.fault_handler import FaultHandler, FittedPeriod, Sounding
from sdr_app.sounding.quality.noise import power_of
from sdr_app.sounding.sync.alignment import reframed

_STRONG_TAPS = 16
_LEAST_PERIODS_COMPARED = 32
# Stale samples of the same channel differ by less, and do no harm.
_LEAST_CHANGE = 3e-3
# No motion changes a channel this many times more in one step than in all those around it.
_SUDDEN = 20
# A slip at that very step is evidence too.
_SUDDEN_AT_SLIP = 4
# Tensors that differ by this share have little in common.
_UNLIKE = 0.3
# So few periods are given up if they are unlike all that follows a slip, even without proof.
_FEW_PERIODS = 4
_TIMED_SNAPSHOTS = 5
# The strongest path may change from one snapshot to the next, but not by this much.
_LEAST_JUMP_PERIODS = 0.02


class StaleStart(FaultHandler):
    """Stale periods hold the code, through another channel. That one then changes in one step."""

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        self._stale_periods = -(-thresholds.LONGEST_STALE_SAMPLES // sounding.waveform.samples)
        self._period_s = float(sounding.waveform.period_s)
        self._left = self._stale_periods + _LEAST_PERIODS_COMPARED
        self._rows: list[np.ndarray] = []
        self._tensors: list[np.ndarray] = []
        self._taps: np.ndarray | None = None
        self._snapshot = -1
        self._first_delay_s: float | None = None
        self._moved_chips = 0
        #: By snapshot, a time in periods and the code's phase then, in periods.
        self._phases: dict[int, tuple[float, float]] = {}

    def see_samples(self, samples: np.ndarray, time_s: float, starts_stretch: bool) -> None:
        self._snapshot += starts_stretch

    def see_period(self, period: FittedPeriod) -> bool:
        if self._snapshot < _TIMED_SNAPSHOTS:
            peak = period.solver.lags[power_of(period.fit.taps).sum(axis=(0, 1)).argmax()]
            now = period.time_s / self._period_s
            phase = now + (period.origin_chips + peak) / self.sounding.waveform.chips
            self._phases.setdefault(self._snapshot, (now, phase))
        return False

    def _first_snapshot_is_mistimed(self) -> bool:
        """Whether the code keeps to the timestamps in the later snapshots, but not in the first."""
        if len(self._phases) < 3 or 0 not in self._phases:
            return False
        times, phases = np.transpose(list(self._phases.values()))
        steps = (np.diff(phases) + 0.5) % 1 - 0.5
        drift = np.median(steps[1:] / np.diff(times)[1:]) if len(steps) > 2 else 0.0
        jumps = np.abs(steps - drift * np.diff(times))
        return bool(jumps[0] > _LEAST_JUMP_PERIODS > 2 * jumps[1:].max())

    def see_batch(self, batch: Batch) -> None:
        if self._left <= 0:
            return
        head = Batch(batch.rows[: self._left].copy(), batch.taps[: self._left])
        self._left -= len(head.rows)
        self._rows.append(head.rows)
        if len(kept := self._in_first_window(head)):
            if self._taps is None:
                power = np.sum(np.abs(kept[[0, -1]]) ** 2, axis=(0, 1, 2))
                self._taps = np.argsort(-power)[:_STRONG_TAPS]
            self._tensors.append(kept[..., self._taps].reshape(len(kept), -1))

    def _in_first_window(self, batch: Batch) -> np.ndarray:
        """The accepted tensors, with the window's moves undone: those change no channel."""
        tensors = batch.taps[batch.accepted]
        for tensor, delay_s in zip(
            tensors, batch.rows["first_delay_s"][batch.accepted], strict=True
        ):
            if self._first_delay_s is not None:
                step_s = delay_s - self._first_delay_s
                self._moved_chips += round(step_s * self.sounding.waveform.chip_rate_hz)
            self._first_delay_s = delay_s
            if self._moved_chips:
                tensor[:] = reframed(tensor, tensor.shape[2], -self._moved_chips)
        return tensors

    def revoked(self) -> list[tuple[int, int, int]]:
        if self.sounding.back_to_back or sum(map(len, self._tensors)) < 3:
            return []
        rows, tensors = np.concatenate(self._rows), np.concatenate(self._tensors).astype(complex)
        places = np.flatnonzero(rows["reason"] == Reason.ACCEPTED)
        kept = rows[places]
        tensors /= np.linalg.norm(tensors, axis=1, keepdims=True) + 1e-150
        change = 1 - np.abs(np.sum(tensors[1:] * tensors[:-1].conj(), axis=1)) ** 2
        apart = np.maximum(np.diff(kept["time_s"]) / self._period_s, 1)
        is_near = (np.diff(kept["snapshot"]) == 0) & (apart < 3.5)
        slips = np.cumsum(rows["reason"] == Reason.SLIP)[places]
        has_slipped = (np.diff(slips) > 0) | (np.diff(kept["slip_samples"]) != 0)
        if self._first_snapshot_is_mistimed() and not has_slipped[kept["snapshot"][:-1] == 0].any():
            has_slipped |= (kept["snapshot"][:-1] == 0) & (kept["snapshot"][1:] > 0)
        # Motion's change grows with the square of the time.
        per_step = change / np.where(is_near, apart, 1) ** 2
        is_early = (kept["snapshot"][:-1] == 0) & (places[:-1] < self._stale_periods)
        for at in np.flatnonzero(is_early & (change > _LEAST_CHANGE))[::-1]:
            alike = (is_near == is_near[at]) & ~has_slipped & (np.arange(len(change)) != at)
            usual = per_step[alike].max() if alike[at:].any() else np.inf
            if has_slipped[at] and per_step[at] > _SUDDEN_AT_SLIP * usual:
                return [(int(Reason.STALE), 0, int(places[at + 1]))]
            if has_slipped[at] and change[at] > _UNLIKE and places[at] < _FEW_PERIODS:
                # Fast fading could have done this too, so the slip keeps its own name beside it.
                return [(int(Reason.STALE), 0, int(places[at]) + 1)]
            # An earlier capture that kept to the same grid of periods leaves no slip.
            is_broken = apart[at] > 1.5 or change[at] > _UNLIKE
            if is_near[at] and is_broken and per_step[at] > _SUDDEN * usual:
                return [(int(Reason.STALE), 0, int(places[at + 1]))]
        return []
