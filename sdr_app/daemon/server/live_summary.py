"""The live numbers of the location being measured."""

import time
from collections import deque
from typing import Any

import numpy as np

from sdr_app.analysis.acceptance import chain_summary, imbalance_warning, reason_warnings, tally
from sdr_app.analysis.warnings import noise_warning
from sdr_app.daemon.server.live_segment import LiveSegment
from sdr_app.metrics.capacity import capacities
from sdr_app.metrics.delay import strongest_taps, summed_power
from sdr_app.records.header import Header
from sdr_app.records.periods import Batch, Reason
from sdr_app.records.symptoms import without_symptoms
from sdr_app.records.warnings import ResultWarning

_MIN_INTERVAL_S = 0.1
_RECENT_BATCHES = 16


class LiveSummary:
    """Summarises each batch for the page, the terminal and subscribers."""

    def __init__(self, header: Header) -> None:
        self._header, self._config = header, header.settings
        self._recent: deque[np.ndarray] = deque(maxlen=_RECENT_BATCHES)
        self._segment = LiveSegment(header)
        self._shown = (-1, 0.0)
        self._periods = self._left_out = self._clipped = 0

    def update(self, batch: Batch) -> dict[str, Any] | None:
        """The event for this batch. Within one long snapshot there are at most 10 a second."""
        rows = batch.rows
        self._recent.append(rows)
        self._segment.add(batch)
        self._periods += len(rows)
        self._left_out += int(np.sum(~batch.accepted & (rows["reason"] != Reason.SILENCE)))
        self._clipped += int(rows["clipped_samples"].sum())
        snapshot, now_s = int(rows["snapshot"][-1]), time.monotonic()
        if snapshot == self._shown[0] and now_s - self._shown[1] < _MIN_INTERVAL_S:
            return None
        self._shown = snapshot, now_s
        recent = np.frombuffer(b"".join(part.tobytes() for part in self._recent), rows.dtype)
        found: list[ResultWarning | None] = [*reason_warnings(tally(recent))]
        chains = chain_summary(rows)
        event = {
            "name": self._header.name,
            "run_id": self._header.run_id,
            "simulated": self._header.simulated,
            "snapshot": snapshot,
            "time_s": float(rows["time_s"][-1]),
            "elapsed_s": float(rows["time_s"][-1]) - (self._segment.run_start_s or 0.0),
            "segment": self._segment.figures(),
            "capacity": None,
            "system_snr_db": self._config.analysis.snr_db,
            "level_dbfs": chains["level_dbfs"],
            "snr_db": chains["snr_db"],
            "periods": self._periods,
            "left_out": self._left_out,
            "clipped_samples": self._clipped,
        }
        if batch.accepted.any():
            event |= self._channel(Batch(rows[batch.accepted], batch.taps[batch.accepted]), found)
        reasons = [
            warning.text for warning in without_symptoms(filter(None, found)) if warning.redo
        ]
        return event | {"verdict": {"good": not reasons, "reasons": reasons}}

    def _channel(self, kept: Batch, found: list[ResultWarning | None]) -> dict[str, Any]:
        settings, chip_rate_hz = self._config.analysis, self._config.waveform.chip_rate_hz
        profiles = summed_power(kept.taps) / len(kept.taps)
        tensors = kept.taps[..., strongest_taps(profiles.sum(axis=(0, 1)), settings.taps)]
        noise = kept.rows["tap_noise"].mean(axis=0, dtype=float)
        found += [
            noise_warning(tensors, float(noise.mean()), settings),
            imbalance_warning(profiles),
        ]
        return {
            "capacity": float(capacities(tensors, settings.snr_db, settings.normalize).mean()),
            "first_delay_s": float(kept.rows["first_delay_s"][-1]),
            "tap_spacing_s": 1 / chip_rate_hz,
            "profiles_db": np.round(10 * np.log10(profiles + 1e-30), 1).tolist(),
            "mean_profile_db": np.round(10 * np.log10(profiles.mean((0, 1)) + 1e-30), 1).tolist(),
            "noise_floor_db": np.round(10 * np.log10(np.abs(noise) + 1e-30), 1).tolist(),
        }
