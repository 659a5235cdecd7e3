"""The whole analysis of one location."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdr_app.analysis.acceptance import imbalance_warning
from sdr_app.analysis.alignment import aligned
from sdr_app.analysis.comparison import compare, fit_models
from sdr_app.analysis.selection import select
from sdr_app.analysis.statistics import describe
from sdr_app.analysis.warnings import model_warnings
from sdr_app.config.schema import AnalysisConfig
from sdr_app.metrics.distance import correlation_distance
from sdr_app.models import ChannelModel
from sdr_app.records.channel import Channel
from sdr_app.records.warnings import ResultWarning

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
        curves: arrays for figures: profiles, capacity CDFs and the Doppler spectrum.
    """

    result: dict[str, Any]
    models: dict[str, ChannelModel] = field(default_factory=dict)
    curves: dict[str, np.ndarray] = field(default_factory=dict)


def _frame(name: str, settings: AnalysisConfig, found: Sequence[ResultWarning]) -> dict[str, Any]:
    reasons = [warning.text for warning in found if warning.redo]
    return {
        "name": name,
        "tensors": 0,
        **{table: {} for table in _TABLES},
        "warnings": [warning.text for warning in found],
        "warning_codes": [warning.code for warning in found],
        "verdict": {"good": not reasons, "reasons": reasons},
        "settings": settings.model_dump(mode="json"),
    }


def no_analysis(name: str, settings: AnalysisConfig, found: Sequence[ResultWarning]) -> Analysis:
    """The result of a location without a usable tensor: warnings, and no number."""
    return Analysis(_frame(name, settings, found))


def error_percent(capacity: dict[str, float], baseline: str) -> dict[str, float]:
    """(38), signed, for every model but the baseline."""
    others = (name for name in capacity if name not in ("measured", baseline))
    return {name: 100 * (capacity[name] / capacity[baseline] - 1) for name in others}


def _quantiles(values: np.ndarray) -> np.ndarray:
    return np.interp(CDF_PERCENT, np.linspace(0, 100, len(values)), np.sort(values))


def analyse(
    channel: Channel, settings: AnalysisConfig, known: Sequence[ResultWarning] = ()
) -> Analysis:
    """Fit all models and evaluate them. `known` are the receiver's own warnings."""
    channel = aligned(channel)
    chosen = select(channel, settings)
    compared = compare(chosen.tensors, chosen.groups, settings)
    stats = describe(channel, chosen, settings, compared.capacity["measured"])
    found = [*known, *model_warnings(chosen, compared, settings)]
    if weak := imbalance_warning(chosen.link_profiles):
        found.append(weak)
    count = channel.H.shape[0]
    if len(chosen.index) < count:
        text = f"models and capacities use {len(chosen.index)} evenly spread tensors of {count}"
        found.append(ResultWarning("thinned", text))
    capacity, samples = compared.capacity, compared.samples
    if not compared.half_width:
        why = "it needs three or more independent snapshots"
        stats.unavailable.update(interval_95=why, held_out_error_percent=why)
    outage: dict[str, float | None] = {}
    for name, values in samples.items():
        draws = chosen.groups.max() + 1 if name == "measured" else len(values)
        enough = draws * settings.outage_percent >= 100
        outage[name] = float(np.percentile(values, settings.outage_percent)) if enough else None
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
    }
    curves = {f"cdf_{name}": _quantiles(values) for name, values in samples.items()}
    curves.update(stats.curves, cdf_percent=CDF_PERCENT, link_profiles=chosen.link_profiles)
    if chosen.delays_s is not None:
        curves["delays_s"] = chosen.delays_s
    return Analysis(result, fit_models(compared.terms * chosen.amplitude), curves)
