"""Cutting a timestamped stream into the chunks that are recorded and correlated."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from sdr_app.config.schema import ScheduleConfig, exact
from sdr_app.records.chunk import Chunk
from sdr_app.waveforms.waveform import Waveform

_CHUNK_SAMPLES = 1 << 19


def chunk_samples(waveform: Waveform) -> int:
    """A full chunk's length: whole periods, 64 of them by default."""
    return waveform.samples * min(max(_CHUNK_SAMPLES // waveform.samples, 4), 256)


def snapshot_samples(waveform: Waveform, schedule: ScheduleConfig) -> tuple[int, int]:
    """A snapshot's length, at least one period, and the distance from one start to the next."""
    length = max(round(schedule.snapshot_s * waveform.sample_rate_hz), waveform.samples)
    return length, max(round(schedule.interval_s * waveform.sample_rate_hz), length)


class SnapshotCutter:
    """Cuts snapshots from a stream by its timestamps, however the stream is split on arrival.

    With no `schedule` every sample is kept. With one, the first snapshot starts at the first
    code period boundary from `not_before_s` on. A snapshot that a gap interrupts keeps what it
    had and is taken again.
    """

    def __init__(
        self,
        waveform: Waveform,
        schedule: ScheduleConfig | None,
        not_before_s: Fraction = Fraction(0),
    ) -> None:
        self._waveform, self._not_before_s = waveform, not_before_s
        self._rate_hz = exact(waveform.sample_rate_hz)
        self._length, self._step = snapshot_samples(waveform, schedule) if schedule else (0, 0)
        self._wanted = schedule.snapshots if schedule else math.inf
        self._retakes_left = 4 * schedule.snapshots if schedule else 0
        self._chunk_samples = chunk_samples(waveform)
        self._now_s: Fraction | None = None
        self._exact = True
        self._due_s: Fraction | None = None
        self._left: float = 0
        self._buffer: np.ndarray | None = None
        self._filled = 0
        self._buffer_time_s: Fraction | None = None
        self._starts_stretch = True
        self._exact_at_start = True
        self._started = False
        self.lost_samples = 0
        self.gaps = 0

    @property
    def done(self) -> bool:
        return self._wanted <= 0

    def retake(self) -> bool:
        """Ask for one more snapshot. False once retakes have run out."""
        if self._retakes_left <= 0:
            return False
        self._retakes_left -= 1
        self._wanted += 1
        return True

    def stamp(self, time_s: Fraction | None, exact_time: bool = True) -> Iterator[Chunk]:
        """The next sample was taken at `time_s`; None is a break of unknown length."""
        before, self._now_s, self._exact = self._now_s, time_s, exact_time
        missing = None if time_s is None or before is None else (time_s - before) * self._rate_hz
        if self._length and missing is not None and abs(missing) < Fraction(1, 100):
            return
        if self._started and (missing is None or missing >= 1):
            self.gaps += 1
            self.lost_samples += round(missing or 0)
        self._started = True
        yield from self.flush()
        if self._length and self._left:
            self._wanted -= 1
            self.retake()
        if missing is None or missing < 0:
            self._due_s = None
        self._left = 0

    def push(self, chains: Sequence[np.ndarray]) -> Iterator[Chunk]:
        """Take the next samples, one array of equal length per chain."""
        count, at = len(chains[0]), 0
        while at < count and not self.done:
            if not self._left:
                at += self._advance(min(self._samples_until_due(), count - at))
                if at == count:
                    break
                self._begin_snapshot()
            if self._buffer is None:
                size = int(min(self._left, self._chunk_samples))
                self._buffer = np.empty((len(chains), size), np.complex64)
                self._buffer_time_s = self._now_s
            take = min(count - at, self._buffer.shape[1] - self._filled)
            for row, chain in zip(self._buffer, chains, strict=True):
                row[self._filled : self._filled + take] = chain[at : at + take]
            self._filled += take
            self._left -= take
            at += self._advance(take)
            if not self._left:
                self._wanted -= 1
            if self._filled == self._buffer.shape[1]:
                yield from self.flush()
        self._advance(count - at)

    def flush(self) -> Iterator[Chunk]:
        """Give up the samples held so far, as at the end of the stream."""
        if self._buffer is not None and self._filled:
            samples = self._buffer[:, : self._filled]
            yield Chunk(samples, self._buffer_time_s, self._starts_stretch, self._exact_at_start)
            self._starts_stretch = False
        self._buffer, self._filled = None, 0

    def _begin_snapshot(self) -> None:
        self._left = self._length or math.inf
        self._starts_stretch = True
        self._exact_at_start = self._exact
        if self._length and self._now_s is not None:
            self._due_s = self._now_s + self._step / self._rate_hz

    def _samples_until_due(self) -> int:
        if not self._length:
            return 0
        if self._now_s is None:
            # A radio that gives no time is scheduled by counting samples.
            self._now_s, self._exact = Fraction(0), False
        if self._due_s is None:
            self._due_s = self._waveform.next_period_start(max(self._now_s, self._not_before_s))
        return max(round((self._due_s - self._now_s) * self._rate_hz), 0)

    def _advance(self, count: int) -> int:
        if count and self._now_s is not None:
            self._now_s += count / self._rate_hz
        return count
