"""The figures of a campaign's summary: path loss, and the large-scale parameters' CDFs."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from sdr_app.analysis.path_loss import free_space_loss_db
from sdr_app.views import labels
from sdr_app.views.chart import Chart, Line
from sdr_app.views.figures import panel

_STYLES = (
    ("#0072B2", "o", "solid"),
    ("#D55E00", "^", "dash"),
    ("#009E73", "s", "dashdot"),
    ("#CC79A7", "D", "dot"),
)
#: Each point's key, its name in a file, its axis, and the scale to the axis's unit.
_DISTRIBUTIONS = (
    ("rms_delay_s", "delay-spread", "RMS delay spread (ns)", 1e9),
    ("k_factor_db", "k-factor", "K-factor (dB)", 1),
    ("shadow_fading_db", "shadow-fading", "Shadow fading (dB)", 1),
)


def _groups(summary: dict[str, Any]) -> Iterator[tuple[dict, list[dict], tuple[str, str, str]]]:
    for group, style in zip(summary["groups"], cycle(_STYLES)):
        yield group, [p for p in summary["points"] if p["group"] == group["name"]], style


def path_loss(summary: dict[str, Any]) -> Figure | None:
    """Loss against distance with the fitted lines; None if no group has a fit."""
    fitted = [each for each in _groups(summary) if each[0]["path_loss"]]
    if not fitted:
        return None
    calibrated = all(group["path_loss"]["gain_kind"] == "path_gain_db" for group, _, _ in fitted)
    y_label = "Path loss (dB)" if calibrated else "Path loss plus an unknown constant (dB)"
    figure, axes = panel("Distance (m)", y_label)
    for group, points, (colour, marker, _) in fitted:
        fits, used = group["path_loss"], [p for p in points if p["shadow_fading_db"] is not None]
        distance_m, gain_db, fading_db = (
            np.array([point[key] for point in used])
            for key in ("distance_m", "gain_db", "shadow_fading_db")
        )
        size = 3.5 if len(used) < 200 else 1.5
        axes.plot(distance_m, -gain_db, marker, color=colour, mfc="none", ms=size, mew=0.6)
        ends = [distance_m.argmin(), distance_m.argmax()]
        label = f"{group['name']}, floating: {fits['floating_intercept']['exponent']['value']:.2f}"
        axes.plot(distance_m[ends], (fading_db - gain_db)[ends], color=colour, label=label)
        if fits["close_in"]:
            exponent = fits["close_in"]["exponent"]["value"]
            loss_db = 10 * exponent * np.log10(distance_m[ends])
            loss_db += free_space_loss_db(1.0, group["carrier_hz"])
            label = f"{group['name']}, close-in: {exponent:.2f}"
            axes.plot(distance_m[ends], loss_db, "--", color=colour, label=label)
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    steps = (
        (1,) if high > 300 * low else (1, 2, 5) if high > 6 * low else (1, 1.2, 1.5, 2, 3, 4, 6, 8)
    )
    axes.xaxis.set_major_locator(LogLocator(subs=steps))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    # The legend gets a strip of its own above the points.
    rows, (bottom, top) = -(-len(axes.get_legend_handles_labels()[0]) // 2), axes.get_ylim()
    axes.set_ylim(bottom, top + (top - bottom) * (0.1 + 0.08 * rows))
    title = {"title": "Exponents", "title_fontsize": 7}
    axes.legend(loc="upper center", ncol=2, columnspacing=0.8, handlelength=1.6, **title)
    return figure


def distributions(summary: dict[str, Any]) -> dict[str, Chart]:
    """The CDF of each large-scale parameter that some group has, under a name for its file."""
    charts = {}
    for key, name, x_label, scale in _DISTRIBUTIONS:
        lines = []
        for group, points, (colour, _, dash) in _groups(summary):
            values = [point[key] * scale for point in points if point[key] is not None]
            if len(values) > 2:
                lines.append(Line(*labels.cdf_steps(values), colour, group["name"], dash))
        if lines:
            charts[name] = Chart(
                x_label, "Points below (%)", lines, y_range=(0, 100), legend="lower right"
            )
    return charts
