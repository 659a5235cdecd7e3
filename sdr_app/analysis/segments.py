"""Cutting a run into segments, by time or by distance travelled."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdr_app.analysis.description import RecordedRun
from sdr_app.analysis.track import LIGHT_M_PER_S, Track
from sdr_app.config.segment_length import SegmentLength
from sdr_app.errors import SounderError
from sdr_app.records.channel import Channel, tensors_at

_PER_TENSOR = ("snapshot", "times_s", "delay_origin_s", "error_db", "carrier_phase_rad")
_MOST_SEGMENTS = 100_000
_IN_MEMORY_ELEMENTS = 1 << 21
# A run is segmented unasked if it is unbroken for this long, or moves this far.
_LONG_RUN_S = 1.0
_FAR_M = 20.0
# Each segment costs a small location's analysis. So unasked they last a second, as on the live
# page, but a short run gets up to a dozen and a long one no more than 400.
_UNASKED_S, _MIN_UNASKED_S = 1.0, 0.1
_SHORT_RUN_SEGMENTS, _MOST_UNASKED_SEGMENTS = 12, 400


@dataclass(frozen=True)
class Segment:
    """A stretch of a run: its accepted `tensors`, and all its `periods`, left out or not.

    Attributes:
        number: counts every stretch from 0, those without a tensor too.
    """

    number: int
    start_s: float
    tensors: slice
    periods: slice


@dataclass(frozen=True)
class Cut:
    """A run's segments.

    Attributes:
        empty: how many more were recorded, but hold no accepted tensor.
        off_track: how many tensors are in none, because the track does not cover their time.
    """

    segments: list[Segment]
    empty: int
    off_track: int


class _Part:
    """Consecutive tensors of many that stay on disk."""

    def __init__(self, tensors: Any, part: slice) -> None:
        self._tensors, self._range = tensors, range(part.start, part.stop)
        self.shape = (len(self._range), *tensors.shape[1:])

    def __getitem__(self, part: slice) -> np.ndarray:
        chosen = self._range[part]
        return self._tensors[chosen.start : chosen.stop : chosen.step]

    def at(self, index: np.ndarray) -> np.ndarray:
        return tensors_at(self._tensors, self._range.start + index)


def part_of(channel: Channel, part: slice, periods: np.ndarray | None) -> Channel:
    """The channel of the tensors in `part`, whose accepted `periods` give its noise and carrier."""
    tensors: Any = _Part(channel.H, part)
    changes: dict[str, Any] = {
        name: values[part] for name in _PER_TENSOR if (values := getattr(channel, name)) is not None
    }
    if periods is not None:
        changes["tap_noise"] = float(periods["tap_noise"].mean(dtype=float))
        changes["carrier_offset_hz"] = float(periods["carrier_offset_hz"].mean())
    is_small = np.prod(tensors.shape) <= _IN_MEMORY_ELEMENTS
    return replace(channel, H=tensors[:] if is_small else tensors, **changes)


def unasked_length(channel: Channel, run: RecordedRun) -> SegmentLength | None:
    """A round time that cuts a continuous or moving run into a few hundred segments at most."""
    times_s, snapshot = channel.times_s, channel.snapshot
    if times_s is None or snapshot is None:
        return None
    firsts = np.r_[0, np.flatnonzero(snapshot[1:] != snapshot[:-1]) + 1]
    longest_s = np.max(times_s[np.r_[firsts[1:] - 1, -1]] - times_s[firsts])
    track = Track.of(run.ending.track)
    moved = track and track.extent_m > _FAR_M
    if longest_s < _LONG_RUN_S and not moved:
        return None
    usual_s = np.clip(np.ptp(times_s) / _SHORT_RUN_SEGMENTS, _MIN_UNASKED_S, _UNASKED_S)
    least_s = max(np.ptp(times_s) / _MOST_UNASKED_SEGMENTS, usual_s)
    decade = 10 ** np.floor(np.log10(least_s))
    return SegmentLength(next(n * decade for n in (1, 2, 5, 10) if n * decade >= least_s), "s")


def cut(channel: Channel, length: SegmentLength, run: RecordedRun | None) -> Cut:
    """Raises if the channel lacks the times or the track that `length` calls for."""
    times_s = channel.times_s
    if times_s is None:
        raise SounderError("its tensors have no times; add times_s to the file")
    period_times_s = run.rows["time_s"] if run else times_s
    if np.any(period_times_s[1:] < period_times_s[:-1]):
        raise SounderError("its times run backwards; put the tensors or captures in order")
    numbers, period_numbers = (
        _numbers(each, period_times_s[0], length, run) for each in (times_s, period_times_s)
    )
    covered = np.flatnonzero(np.isfinite(numbers))
    if not len(covered):
        raise SounderError("its track does not cover the time of the run; check the track's clock")
    firsts = covered[0] + np.flatnonzero(np.diff(numbers[covered], prepend=-1))
    if len(firsts) > _MOST_SEGMENTS:
        raise SounderError(
            f"{length} gives {len(firsts):,} segments, over the limit of "
            f"{_MOST_SEGMENTS:,}; choose longer ones"
        )
    segments = []
    for first, stop in zip(firsts, [*firsts[1:], covered[-1] + 1], strict=True):
        number = numbers[first]
        periods = slice(*np.searchsorted(period_numbers, [number, number + 1]))
        start_s = period_times_s[periods.start]
        if length.unit == "s":
            start_s = period_times_s[0] + number * length.value
        segments.append(Segment(int(number), round(float(start_s), 9), slice(first, stop), periods))
    recorded = np.count_nonzero(np.diff(period_numbers[np.isfinite(period_numbers)], prepend=-1))
    return Cut(segments, recorded - len(segments), len(times_s) - len(covered))


def _numbers(
    times_s: np.ndarray, start_s: float, length: SegmentLength, run: RecordedRun | None
) -> np.ndarray:
    """The segment that each time falls in; minus or plus infinity before or after the track."""
    if length.unit == "s":
        # A period that starts on a boundary, but for rounding, belongs to the later segment.
        return np.floor((times_s - start_s) / length.value + 1e-7)
    if not run or not (track := Track.of(run.ending.track)):
        raise SounderError(
            f"segments of {length} need a track; add one with `sounder edit --track`, or give a "
            "time such as --segment 50ms"
        )
    length_m = length.value
    if length.unit == "wavelengths":
        length_m *= LIGHT_M_PER_S / run.header.settings.waveform.carrier_hz
    numbers = np.floor(track.travelled_m(times_s, since_s=start_s) / length_m)
    outside = np.isnan(numbers)
    numbers[outside] = np.where(times_s[outside] < run.ending.track[0].time_s, -np.inf, np.inf)
    return numbers
