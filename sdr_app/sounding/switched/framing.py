"""Gathering chunks into whole scans."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from sdr_app.records.chunk import Chunk
from sdr_app.waveforms.switching import ScanSchedule


@dataclass(frozen=True)
class ScanTime:
    """When a scan began.

    Attributes:
        stretch: which unbroken stretch it is in, from 0.
        is_known: its distance from the scan before is known, at least roughly.
        is_exact: `time_s` is good to the sample.
    """

    time_s: Fraction
    stretch: int
    is_known: bool
    is_exact: bool


class ScanFramer:
    """Every stretch begins with a scan, and a long one has more.

    Attributes:
        cut_short: how many stretches have ended inside their first scan.
    """

    def __init__(self, schedule: ScanSchedule) -> None:
        self._schedule = schedule
        self._step_s = schedule.interval_s if schedule.has_gaps else schedule.scan_s
        self._pieces: list[np.ndarray] = []
        self._stretch = -1
        self._start_s = Fraction(0)
        self._is_timed = self._is_exact = False
        self._seen = self._scans = self._ended_early = 0

    @property
    def cut_short(self) -> int:
        return self._ended_early + bool(self._seen and not self._scans)

    def scans(self, chunk: Chunk) -> Iterator[tuple[np.ndarray, ScanTime]]:
        """The samples (rx chain, n) and time of each scan that this chunk completes."""
        if chunk.starts_stretch or self._stretch < 0:
            self._start_stretch(chunk)
        rate_hz, length = self._schedule.sample_rate_hz, self._schedule.scan_samples
        at = self._seen
        self._seen += chunk.samples.shape[1]
        while (first := round(self._scans * self._step_s * rate_hz)) < self._seen:
            self._pieces.append(chunk.samples[:, max(first - at, 0) : first + length - at])
            if first + length > self._seen:
                return
            pieces, self._pieces = self._pieces, []
            is_known = self._is_timed or self._scans > 0
            self._scans += 1
            yield (
                pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1),
                ScanTime(self._start_s + first / rate_hz, self._stretch, is_known, self._is_exact),
            )

    def _start_stretch(self, chunk: Chunk) -> None:
        self._ended_early = self.cut_short
        self._is_timed = chunk.time_s is not None
        self._is_exact = self._is_timed and chunk.exact_time
        if chunk.time_s is None:
            self._start_s += self._scans * self._step_s
        else:
            self._start_s = chunk.time_s
        self._stretch += 1
        self._pieces, self._seen, self._scans = [], 0, 0
