"""Cutting a run into segments, by time or by distance travelled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from sdr_app.analysis.description import RecordedRun
from sdr_app.analysis.track import LIGHT_M_PER_S, Track
from sdr_app.config.segment_length import SegmentLength
from sdr_app.errors import SounderError
from sdr_app.records import columns
from sdr_app.records.channel import PER_TENSOR, Channel, tensors_at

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
        name: values[part] for name in PER_TENSOR if (values := getattr(channel, name)) is not None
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
    firsts = np.r_[0, columns.where(columns.paired(np.not_equal, snapshot)) + 1]
    longest_s = np.max(times_s[np.r_[firsts[1:], len(times_s)] - 1] - times_s[firsts])
    track = Track.of(run.ending.track)
    moved = track and track.extent_m > _FAR_M
    if longest_s < _LONG_RUN_S and not moved:
        return None
    duration_s = columns.span(times_s)
    usual_s = np.clip(duration_s / _SHORT_RUN_SEGMENTS, _MIN_UNASKED_S, _UNASKED_S)
    least_s = max(duration_s / _MOST_UNASKED_SEGMENTS, usual_s)
    decade = 10 ** np.floor(np.log10(least_s))
    return SegmentLength(next(n * decade for n in (1, 2, 5, 10) if n * decade >= least_s), "s")


def cut(channel: Channel, length: SegmentLength, run: RecordedRun | None) -> Cut:
    """Raises if the channel lacks the times or the track that `length` calls for."""
    times_s = channel.times_s
    if times_s is None:
        raise SounderError("its tensors have no times; add times_s to the file")
    period_times_s = columns.field(run.rows, "time_s") if run else times_s
    if columns.total(columns.paired(np.greater, period_times_s)):
        raise SounderError("its times run backwards; put the tensors or captures in order")
    first_s, number_at = period_times_s[0], _numbering(period_times_s[0], length, run)
    tensors = _stretches(columns.mapped(number_at, times_s), length)
    if not tensors:
        raise SounderError("its track does not cover the time of the run; check the track's clock")
    periods = _stretches(columns.mapped(number_at, period_times_s), length, math.inf)
    segments = []
    for number, part in tensors.items():
        by_time = length.unit == "s"
        start_s = (
            first_s + number * length.value if by_time else period_times_s[periods[number].start]
        )
        segments.append(Segment(number, round(float(start_s), 9), part, periods[number]))
    covered = sum(part.stop - part.start for part in tensors.values())
    return Cut(segments, len(periods) - len(segments), len(times_s) - covered)


def _stretches(
    numbers: Any, length: SegmentLength, most: float = _MOST_SEGMENTS
) -> dict[int, slice]:
    """Where each segment lies among the rising `numbers`."""
    firsts = np.r_[0, columns.where(columns.paired(np.not_equal, numbers)) + 1]
    values = numbers[firsts]
    if (count := np.isfinite(values).sum()) > most:
        raise SounderError(
            f"{length} gives {count:,} segments, over the limit of {most:,}; choose longer ones"
        )
    edges = pairwise([*firsts.tolist(), len(numbers)])
    return {int(n): slice(*edge) for n, edge in zip(values, edges, strict=True) if np.isfinite(n)}


def _numbering(
    start_s: float, length: SegmentLength, run: RecordedRun | None
) -> Callable[[np.ndarray], np.ndarray]:
    """Gives the segment that each time falls in; minus or plus infinity off the track's ends."""
    if length.unit == "s":
        # A period that starts on a boundary, but for rounding, belongs to the later segment.
        return lambda times_s: np.floor((times_s - start_s) / length.value + 1e-7)
    if not run or not (track := Track.of(run.ending.track)):
        raise SounderError(
            f"segments of {length} need a track; add one with `sounder edit --track`, or give a "
            "time such as --segment 50ms"
        )
    length_m, first_fix_s = length.value, run.ending.track[0].time_s
    if length.unit == "wavelengths":
        length_m *= LIGHT_M_PER_S / run.header.settings.waveform.carrier_hz

    def by_distance(times_s: np.ndarray) -> np.ndarray:
        numbers = np.floor(track.travelled_m(times_s, since_s=start_s) / length_m)
        outside = np.isnan(numbers)
        numbers[outside] = np.where(times_s[outside] < first_fix_s, -np.inf, np.inf)
        return numbers

    return by_distance
