"""Cutting a timestamped stream into scans."""

import math
from fractions import Fraction

from sdr_app.config.schema import ScheduleConfig
from sdr_app.errors import SounderError
from sdr_app.sounding.snapshots import SnapshotCutter
from sdr_app.waveforms.switching import ScanSchedule
from sdr_app.waveforms.waveform import Waveform

_LEAST_CHUNK_SAMPLES = 1 << 19


class ScanCutter(SnapshotCutter):
    """Each snapshot is one scan, taken at a whole multiple of the interval.

    Args:
        scans: how many to take; None for all of them.
    """

    def __init__(
        self,
        waveform: Waveform,
        schedule: ScanSchedule,
        scans: int | None,
        not_before_s: Fraction = Fraction(0),
    ) -> None:
        super().__init__(waveform, ScheduleConfig(snapshots=scans or 1), not_before_s)
        self._schedule, self._length = schedule, schedule.scan_samples
        self._wanted = scans or math.inf
        # Each chunk costs a write to disk, and a short period would make a great many of them.
        self._chunk_samples = max(self._chunk_samples, _LEAST_CHUNK_SAMPLES)

    def _samples_until_due(self) -> int:
        if self._now_s is None:
            raise SounderError("the stream has no time, so scans cannot be found in it; use a USRP")
        earliest_s = max(self._now_s - 1 / (2 * self._rate_hz), self._not_before_s)
        wait_s = self._schedule.next_scan_start(earliest_s) - self._now_s
        return max(round(wait_s * self._rate_hz), 0)
