"""The whole analysis of one location."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdr_app.analysis.acceptance import imbalance_warning
from sdr_app.analysis.alignment import aligned, drift_warning
from sdr_app.analysis.comparison import compare
from sdr_app.analysis.description import RecordedRun, complete
from sdr_app.analysis.route import Route, analyse_route
from sdr_app.analysis.segments import unasked_length
from sdr_app.analysis.selection import select
from sdr_app.analysis.statistics import Statistics, describe
from sdr_app.analysis.time_variation import delay_doppler_curves
from sdr_app.analysis.warnings import model_warnings
from sdr_app.config.schema import AnalysisConfig
from sdr_app.config.segment_length import SegmentLength
from sdr_app.errors import SounderError
from sdr_app.metrics.distance import correlation_distance
from sdr_app.models import ChannelModel
from sdr_app.records.channel import Channel
from sdr_app.records.symptoms import without_symptoms
from sdr_app.records.warnings import ResultWarning

#: A stored result with another number is computed afresh. Raise it when a figure changes.
ANALYSIS_VERSION = 3
CDF_PERCENT = np.linspace(0, 100, 201)
_TABLES = (
    "capacity",
    "error_percent",
    "error_vs_measured_percent",
    "parameters",
    "monte_carlo_error",
    "interval_95",
    "held_out_error_percent",
    "correlation_distance",
    "outage_capacity",
    "statistics",
    "unavailable",
)


@dataclass(frozen=True)
class Analysis:
    """One location's results.

    Attributes:
        result: JSON values, as `sounder analyze --json` prints them.
        models: the fits, in the channel's own units.
        curves: arrays for figures: profiles, capacity CDFs, spectra and a route's waterfall.
    """

    result: dict[str, Any]
    models: dict[str, ChannelModel] = field(default_factory=dict)
    curves: dict[str, np.ndarray] = field(default_factory=dict)


def _frame(name: str, settings: AnalysisConfig, found: Sequence[ResultWarning]) -> dict[str, Any]:
    found = without_symptoms(dict.fromkeys(found))
    reasons = [warning.text for warning in found if warning.redo]
    return {
        "name": name,
        "tensors": 0,
        **{table: {} for table in _TABLES},
        "warnings": [warning.text for warning in found],
        "warning_codes": [warning.code for warning in found],
        "verdict": {"good": not reasons, "reasons": reasons},
        "settings": settings.model_dump(mode="json"),
        "analysis_version": ANALYSIS_VERSION,
    }


def no_analysis(name: str, settings: AnalysisConfig, found: Sequence[ResultWarning]) -> Analysis:
    """The result of a location without a usable tensor: warnings, and no number."""
    return Analysis(_frame(name, settings, found))


def error_percent(capacity: dict[str, float], baseline: str) -> dict[str, float]:
    """(38), signed, for every model but the baseline."""
    others = (name for name in capacity if name not in ("measured", baseline))
    return {name: 100 * (capacity[name] / capacity[baseline] - 1) for name in others}


def _percentiles(values: np.ndarray, percents: np.ndarray) -> np.ndarray:
    return np.interp(percents, np.linspace(0, 100, len(values)), np.sort(values))


def analyse(
    channel: Channel,
    settings: AnalysisConfig,
    known: Sequence[ResultWarning] = (),
    run: RecordedRun | None = None,
) -> Analysis:
    """Fit all models and evaluate them. `known` are the receiver's own warnings."""
    known, channel = without_symptoms([*known, *channel.warnings]), aligned(channel)
    chosen = select(channel, settings)
    compared = compare(chosen.tensors, chosen.groups, settings, noise=chosen.scaled_noise)
    stats = describe(channel, chosen, settings, compared.capacity["measured"])
    complete(stats, channel, chosen, known, run)
    route = _route(channel, settings, stats, known, run)
    found = [*known, *model_warnings(chosen, compared, settings, stats), *route.warnings]
    if drifted := drift_warning(channel):
        found.append(drifted)
    if weak := imbalance_warning(chosen.link_profiles):
        found.append(weak)
    count = channel.H.shape[0]
    if len(chosen.index) < count:
        text = f"models and capacities use {len(chosen.index)} evenly spread tensors of {count}"
        found.append(ResultWarning("thinned", text))
    capacity, samples = compared.capacity, compared.samples
    stats.unavailable.update(compared.unavailable)
    outage: dict[str, float | None] = {}
    curves, percents = {}, np.r_[settings.outage_percent, CDF_PERCENT]
    for name, values in samples.items():
        levels = _percentiles(values, percents)
        curves[f"cdf_{name}"] = levels[1:]
        draws = chosen.groups.max() + 1 if name == "measured" else len(values)
        enough = draws * settings.outage_percent >= 100
        outage[name] = float(levels[0]) if enough else None
        if not enough:
            stats.unavailable[f"outage_capacity.{name}"] = "too few independent samples"
    measured_covariance = compared.models["full"].covariance()
    result = _frame(channel.name, settings, found) | {
        "tensors": count,
        "snapshots": int(chosen.groups.max() + 1),
        "shape": list(chosen.tensors.shape[1:]),
        "first_tap": chosen.taps.start,
        "energy_share": chosen.energy_share,
        "delays_are_absolute": channel.absolute,
        "capacity": capacity,
        "error_percent": error_percent(capacity, "full"),
        "error_vs_measured_percent": error_percent(capacity, "measured"),
        "parameters": {name: model.parameter_count for name, model in compared.models.items()},
        "monte_carlo_error": compared.monte_carlo_error,
        "interval_95": {
            name: [capacity[name] - half, capacity[name] + half]
            for name, half in compared.half_width.items()
        },
        "held_out_error_percent": compared.held_out_percent,
        "correlation_distance": {
            name: correlation_distance(measured_covariance, model.covariance())
            for name, model in compared.models.items()
            if name != "full"
        },
        "outage_capacity": outage,
        "statistics": stats.values,
        "unavailable": stats.unavailable,
        **route.result,
    }
    curves.update(stats.curves, cdf_percent=CDF_PERCENT, link_profiles=chosen.link_profiles)
    curves |= delay_doppler_curves(channel, chosen) | route.curves
    if chosen.delays_s is not None:
        curves["delays_s"] = chosen.delays_s
    return Analysis(result, compared.models_in_units(chosen.amplitude), curves)


def _route(
    channel: Channel,
    settings: AnalysisConfig,
    whole: Statistics,
    known: Sequence[ResultWarning],
    run: RecordedRun | None,
) -> Route:
    length = run and unasked_length(channel, run)
    if settings.segment:
        length = SegmentLength.parse(settings.segment)
    if not length:
        return Route()
    try:
        return analyse_route(channel, length, settings, whole, known, run)
    except SounderError as error:
        # A track can be added later, so its lack must not cost the location its other figures.
        warning = ResultWarning("not_segmented", f"not cut into segments: {error}")
        return Route({"segments": []}, warnings=[warning])
