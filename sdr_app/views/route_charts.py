"""The charts of a route: its waterfall, and its figures from segment to segment."""

from collections.abc import Iterator

import numpy as np

from sdr_app.analysis.location import Analysis
from sdr_app.views import labels
from sdr_app.views.chart import Chart, Heatmap, Line
from sdr_app.views.location_charts import cell_edges, delay_label, occupied

_WATERFALL_RANGE_DB = 30
_WATERFALL_PIXELS = 600
# A receiver that covers less than this is shown against time.
_MOVED_M = 1.0


def charts(analysis: Analysis) -> Iterator[tuple[Chart, str, str]]:
    """Each chart with a name for its file and a caption; none unless the run has segments."""
    if "route_profiles" in analysis.curves:
        yield _waterfall(analysis), "waterfall", "Delay profile against time"
    if analysis.result.get("segments"):
        for name, chart in _along_route(analysis).items():
            yield chart, f"route-{name}", f"{name.replace('-', ' ').capitalize()} along the route"


def _waterfall(analysis: Analysis) -> Chart:
    """The delay profile against time, each segment's below its own peak."""
    curves = analysis.curves
    power, starts_s = curves["route_profiles"], curves["route_times_s"]
    power_db = labels.decibels(power / np.nanmax(power, axis=1, keepdims=True))
    taps = occupied((power_db > -_WATERFALL_RANGE_DB).any(axis=0))
    # A column lasts until the next one, unless segments are missing in between.
    last_s = {each["start_s"]: each["last_s"] for each in analysis.result["segments"]}
    lasts_s = np.array([last_s[start_s] for start_s in starts_s])
    usual_s = np.median(np.diff(starts_s)) if len(starts_s) > 1 else 1e-3
    span_s = float(starts_s[0]), float(max(lasts_s[-1], starts_s[-1] + usual_s))
    times_s = np.linspace(*span_s, 2 * _WATERFALL_PIXELS + 1)[1::2]
    column = np.searchsorted(starts_s, times_s, "right") - 1
    shown = times_s <= np.maximum(lasts_s + usual_s / 2, starts_s + 1.5 * usual_s)[column]
    values = np.where(shown, power_db[column, taps].T, np.nan)
    return Chart(
        "Time (s)",
        delay_label(analysis),
        heatmap=Heatmap(values, (-_WATERFALL_RANGE_DB, 0), "Below each peak (dB)"),
        x_range=span_s,
        y_range=cell_edges(curves["route_delays_s"][taps] * 1e6),
    )


def _along_route(analysis: Analysis) -> dict[str, Chart]:
    """Capacity, gain and delay spread, each under its name if any segment has it."""
    result = analysis.result
    segments, gain = result["segments"], labels.gain_key(result)
    places, x_label = np.array([each["travelled_m"] for each in segments], float), "Travelled (m)"
    if not np.ptp(places) > _MOVED_M:
        places, x_label = np.array([each["start_s"] for each in segments]), "Time (s)"
    good = np.array([each["verdict"]["good"] for each in segments])
    gaps = np.flatnonzero(np.diff([each["number"] for each in segments]) > 1) + 1
    figures = {
        "capacity": ("Capacity (bit/s/Hz)", [each["capacity"]["measured"] for each in segments]),
        "gain": (f"{labels.statistic_label(gain)} (dB)", labels.segment_values(result, gain)),
        "delay-spread": (
            "RMS delay spread (ns)",
            labels.segment_values(result, "rms_delay_s", 1e9),
        ),
    }
    found = {}
    for name, (y_label, given) in figures.items():
        values = np.array(given, float)
        if np.isfinite(values).any():
            x, y = (
                np.insert(each, gaps, np.nan) for each in (places, np.where(good, values, np.nan))
            )
            lines = [Line(x, y, "#005a8c", dots=3 if len(segments) <= 100 else 1.2)]
            if not good.all():
                lines.append(Line(places[~good], values[~good], "#D55E00", "Redo", width=0, dots=3))
            found[name] = Chart(x_label, y_label, lines)
    return found
