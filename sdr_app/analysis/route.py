"""A run analysed segment by segment, with one segment's tensors in memory at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdr_app.analysis.acceptance import imbalance_warning, reason_warnings, tally
from sdr_app.analysis.alignment import aligned
from sdr_app.analysis.comparison import compare
from sdr_app.analysis.description import RecordedRun, complete
from sdr_app.analysis.segments import Segment, cut, part_of
from sdr_app.analysis.selection import Selection, select
from sdr_app.analysis.statistics import Statistics, describe, large_scale
from sdr_app.analysis.time_variation import add_stationarity, fingerprint
from sdr_app.analysis.track import Track, distance_m
from sdr_app.analysis.warnings import measurement_warnings, model_warnings
from sdr_app.analysis.whole_response import WholeResponse
from sdr_app.config.schema import AnalysisConfig
from sdr_app.config.segment_length import SegmentLength
from sdr_app.metrics.capacity import capacities
from sdr_app.records.channel import Channel
from sdr_app.records.periods import Reason
from sdr_app.records.symptoms import without_symptoms
from sdr_app.records.warnings import ResultWarning

# An hour has thousands of segments. This many draws give each model's capacity to about 0.3 %.
_REALIZATIONS = 512
_WATERFALL_COLUMNS = 600
# Faults of one part of a run. A segment is judged on these by its own periods, and shares
# every other fault with its location.
_LOCAL_CODES = {
    *(reason.name.lower() for reason in Reason),
    *("incomplete", "interrupted", "transmitter_stopped"),
}
# A GPS that stands still wanders by less than this.
_STILL_M = 10.0

# A segment's capacities by name, its statistics, and the warnings that they call for.
_Figures = tuple[dict[str, float], Statistics, list[ResultWarning]]


@dataclass
class Route:
    """What segments add to a location's analysis: keys of its result, curves and warnings."""

    result: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: list[ResultWarning] = field(default_factory=list)


def analyse_route(
    channel: Channel,
    length: SegmentLength,
    settings: AnalysisConfig,
    whole: Statistics,
    known: Sequence[ResultWarning],
    run: RecordedRun | None,
) -> Route:
    """Analyse each segment of the aligned `channel`, and add stationarity to `whole`."""
    pieces = cut(channel, length, run)
    settings = settings.model_copy(
        update={"realizations": min(settings.realizations, _REALIZATIONS)}
    )
    # The receiver's own word on the whole run may have the code of a reason, as `chain_gain` does.
    carried = [*run.header.result_warnings(), *run.ending.result_warnings()] if run else []
    texts = {warning.text for warning in carried}
    shared = [each for each in known if each.code not in _LOCAL_CODES or each.text in texts]
    places = _Places(run)
    every = -(-len(pieces.segments) // _WATERFALL_COLUMNS)
    segments, prints, columns = [], [], []
    for at, segment in enumerate(pieces.segments):
        result, part, chosen = _analyse_segment(channel, segment, settings, shared, run)
        assert part.times_s is not None
        segments.append(result | places.at(float(part.times_s.mean())))
        prints.append(fingerprint(chosen, _on_grid_of(channel, part, chosen)))
        if at % every == 0 and chosen.delays_s is not None:
            columns.append((segment.start_s, _first_delay_s(part, chosen), chosen.profile))
    axes = {"stationarity_interval_s": np.array([each["start_s"] for each in segments])}
    if all(each["travelled_m"] is not None for each in segments):
        axes["stationarity_distance_m"] = np.array([each["travelled_m"] for each in segments])
    add_stationarity(whole, prints, axes)
    summary = {"segment": str(length), "empty_segments": pieces.empty}
    route = Route({"route": summary, "segments": segments})
    if chosen.delays_s is not None and len(chosen.delays_s) > 1:
        route.curves = _waterfall(columns, chosen.delays_s[1] - chosen.delays_s[0])
    if pieces.off_track:
        text = (
            f"{pieces.off_track} tensors are in no segment, because the track does not cover "
            "their time; give the whole track, or segment by time"
        )
        route.warnings.append(ResultWarning("off_track", text))
    return route


def _analyse_segment(
    channel: Channel,
    segment: Segment,
    settings: AnalysisConfig,
    shared: list[ResultWarning],
    run: RecordedRun | None,
) -> tuple[dict[str, Any], Channel, Selection]:
    found, accepted = list(shared), None
    if run:
        rows = run.rows[segment.periods]
        accepted = rows[rows["reason"] == Reason.ACCEPTED]
        found += reason_warnings(tally(rows))
    part = aligned(part_of(channel, segment.tensors, accepted))
    assert part.times_s is not None
    chosen = select(part, settings)
    capacity, stats, doubts = (_in_full if settings.segment else _in_brief)(part, chosen, settings)
    complete(stats, part, chosen, shared, run)
    found += doubts
    found += filter(None, [imbalance_warning(chosen.link_profiles)])
    # The part's delay axis is that of the run's first tensor.
    for name in ("peak_delay_s", "mean_delay_s"):
        if (delay_s := stats.values[name]) is not None and part.delay_origin_s is not None:
            stats.give(**{name: delay_s + part.delay_origin_s[0]})
    found = without_symptoms(found)
    reasons = [warning.text for warning in found if warning.redo]
    result = {
        "number": segment.number,
        "start_s": segment.start_s,
        "last_s": float(part.times_s[-1]),
        "tensors": part.H.shape[0],
        "capacity": capacity,
        "statistics": stats.values,
        "unavailable": stats.unavailable,
        "warning_codes": [warning.code for warning in found],
        "verdict": {"good": not reasons, "reasons": reasons},
    }
    return result, part, chosen


def _in_full(part: Channel, chosen: Selection, settings: AnalysisConfig) -> _Figures:
    compared = compare(
        chosen.tensors, chosen.groups, settings, resample=False, noise=chosen.scaled_noise
    )
    stats = describe(part, chosen, settings, compared.capacity["measured"], costly=False)
    return compared.capacity, stats, model_warnings(chosen, compared, settings, stats)


def _in_brief(part: Channel, chosen: Selection, settings: AnalysisConfig) -> _Figures:
    """For segments that nobody asked for: only what tables, charts and the summary show."""
    measured = capacities(chosen.tensors, settings.snr_db, settings.normalize).mean()
    stats = large_scale(part, chosen, WholeResponse.of(part, chosen), settings)
    return {"measured": float(measured)}, stats, measurement_warnings(chosen, settings, stats)


def _first_delay_s(part: Channel, chosen: Selection) -> float:
    assert chosen.delays_s is not None
    origin_s = 0.0 if part.delay_origin_s is None else part.delay_origin_s[0]
    return float(chosen.delays_s[0] + origin_s)


def _on_grid_of(channel: Channel, part: Channel, chosen: Selection) -> np.ndarray:
    """A segment's profile on the whole run's taps, whatever its own alignment and bins."""
    if channel.delays_s is None or chosen.delays_s is None:
        return chosen.profile
    return np.interp(channel.delays_s, chosen.delays_s, chosen.profile, 0, 0)


def _waterfall(
    columns: list[tuple[float, float, np.ndarray]], spacing_s: float
) -> dict[str, np.ndarray]:
    """Profiles (time, delay) on one delay axis, NaN outside each segment's window."""
    times_s, firsts_s, profiles = zip(*columns, strict=True)
    starts = np.rint((np.array(firsts_s) - min(firsts_s)) / spacing_s).astype(int)
    width = max(start + len(profile) for start, profile in zip(starts, profiles, strict=True))
    power = np.full((len(columns), width), np.nan)
    for row, start, profile in zip(power, starts, profiles, strict=True):
        row[start : start + len(profile)] = np.where(profile > 0, profile, np.nan)
    return {
        "route_profiles": power,
        "route_times_s": np.array(times_s),
        "route_delays_s": min(firsts_s) + spacing_s * np.arange(width),
    }


class _Places:
    """Where the receiver was during a run, as far as that is known."""

    def __init__(self, run: RecordedRun | None) -> None:
        self._header = run and run.header
        self._track = Track.of(run.ending.track) if run else None
        self._start_s = float(run.rows[:1]["time_s"][0]) if run else 0.0

    def at(self, time_s: float) -> dict[str, Any]:
        header, track = self._header, self._track
        position = header.position if header else None
        apart_m, travelled_m = header.distance_m if header else None, None
        if track:
            position = track.position(time_s)
            if position:
                travelled_m = float(track.travelled_m(np.array(time_s), since_s=self._start_s))
            # A distance that was typed in holds only while the receiver stays put.
            if track.extent_m > _STILL_M:
                apart_m = None
        if apart_m is None and position and header and header.tx_position:
            apart_m = distance_m(position, header.tx_position)
        return {
            "position": position and position.model_dump(),
            "travelled_m": travelled_m,
            "distance_m": apart_m,
        }
