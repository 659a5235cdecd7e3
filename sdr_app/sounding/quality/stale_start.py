"""A recording that begins with samples left in the radio's buffers by an earlier capture."""

import numpy as np

from sdr_app.records.periods import Batch, Reason
from sdr_app.sounding import thresholds
from sdr_app.sounding.fault_handler import FaultHandler, Sounding

_STRONG_TAPS = 16
_LEAST_PERIODS_COMPARED = 32
# Stale samples of the same channel differ by less, and do no harm.
_LEAST_CHANGE = 3e-3
# No motion changes a channel this many times more in one step than in all those around it.
_SUDDEN = 20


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

    def see_batch(self, batch: Batch) -> None:
        if self._left <= 0:
            return
        head = Batch(batch.rows[: self._left].copy(), batch.taps[: self._left])
        self._left -= len(head.rows)
        self._rows.append(head.rows)
        if len(kept := head.taps[head.accepted]):
            if self._taps is None:
                power = np.sum(np.abs(kept[[0, -1]]) ** 2, axis=(0, 1, 2))
                self._taps = np.argsort(-power)[:_STRONG_TAPS]
            self._tensors.append(kept[..., self._taps].reshape(len(kept), -1))

    def revoked(self) -> list[tuple[int, int, int]]:
        if self.sounding.back_to_back or sum(map(len, self._tensors)) < 3:
            return []
        rows, tensors = np.concatenate(self._rows), np.concatenate(self._tensors).astype(complex)
        places = np.flatnonzero(rows["reason"] == Reason.ACCEPTED)
        kept = rows[places]
        tensors /= np.linalg.norm(tensors, axis=1, keepdims=True) + 1e-150
        change = 1 - np.abs(np.sum(tensors[1:] * tensors[:-1].conj(), axis=1)) ** 2
        apart = np.diff(kept["time_s"]) / self._period_s
        is_near = (np.diff(kept["snapshot"]) == 0) & (apart < 3.5)
        # Tensors in different windows do not compare tap by tap.
        is_near &= (
            np.abs(np.diff(kept["first_delay_s"])) * self.sounding.waveform.chip_rate_hz < 0.5
        )
        # Motion's change grows with the square of the time.
        per_step = np.where(is_near, change / np.maximum(apart, 1) ** 2, 0)
        at = int(per_step.argmax())
        others = np.delete(per_step, at)[np.delete(is_near, at)]
        is_early = kept["snapshot"][at] == 0 and places[at] < self._stale_periods
        is_sudden = len(others) > 0 and per_step[at] > _SUDDEN * others.max()
        if not (is_early and is_sudden and change[at] > _LEAST_CHANGE and is_near[at + 1 :].any()):
            return []
        # Only a break in the stream can put another capture's samples before ours.
        is_broken = apart[at] > 1.5 or kept["slip_samples"][at + 1] != kept["slip_samples"][at]
        return (
            [(int(Reason.STALE), 0, int(places[at + 1]))] if is_broken or change[at] > 0.3 else []
        )
