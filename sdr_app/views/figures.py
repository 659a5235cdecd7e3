"""Figures for the report and for papers, one column (3.5 in) or two wide."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdr_app.analysis.angles import AzimuthSpectra
from sdr_app.storage import files
from sdr_app.views.chart import Chart
from sdr_app.views.drawing import draw
from sdr_app.views.labels import SERIES, cdf_steps, series_in
from sdr_app.views.location_charts import AZIMUTH_RANGE_DB, capacity_cdf

matplotlib.rcParams.update(
    {
        "font.size": 8,
        "legend.fontsize": 7,
        "legend.framealpha": 0.9,
        "grid.color": "#dddddd",
        "lines.linewidth": 1.2,
        # Journals refuse Type 3 fonts.
        "pdf.fonttype": 42,
        # A dollar sign in a location's name is not mathematics.
        "text.parse_math": False,
    }
)

_MARKERS = {
    "x": "x",
    "circle": "o",
    "triangle-down": "v",
    "square": "s",
    "diamond": "D",
    "triangle-up": "^",
    "star": "*",
}


def panel(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    """An empty figure, one column wide."""
    figure = Figure(figsize=(3.5, 2.9))
    axes = figure.add_axes((0.16, 0.145, 0.8, 0.82), xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.grid(True)
    return figure, axes


def drawn(chart: Chart) -> Figure:
    """A chart, to be saved for a paper."""
    figure, axes = panel(chart.x_label, chart.y_label)
    if (image := draw(chart, axes)) and chart.heatmap:
        _add_colour_scale(figure, image, chart.heatmap.label)
    return figure


def _add_colour_scale(figure: Figure, coloured: Any, label: str) -> None:
    figure.axes[0].set_position((0.17, 0.145, 0.62, 0.82))
    figure.colorbar(coloured, figure.add_axes((0.81, 0.145, 0.03, 0.82)), label=label)


def modelled_against_measured(
    results: Sequence[dict[str, Any]], baseline: str = "measured"
) -> Figure:
    """The paper's Figs. 11 and 12. The diagonal is no error."""
    label = "Measured" if baseline == "measured" else "Full-correlation"
    figure, axes = panel(f"{label} capacity (bit/s/Hz)", "Modelled capacity (bit/s/Hz)")
    capacities = [result["capacity"] for result in results if result["capacity"]]
    values = [value for each in capacities for value in each.values()]
    ends = [np.floor(min(values) - 0.2), np.ceil(max(values) + 0.2)]
    axes.plot(ends, ends, color="black", linewidth=0.8)
    for name in series_in(results):
        series = SERIES[name]
        if name not in ("measured", baseline):
            points = ([each.get(key, np.nan) for each in capacities] for key in (baseline, name))
            size = 4.5 if len(capacities) < 50 else 2.5
            axes.plot(
                *points,
                _MARKERS[series.marker],
                label=series.label,
                color=series.colour,
                mfc="none",
                ms=size,
            )
    axes.set(xlim=ends, ylim=ends)
    axes.locator_params(integer=True)
    axes.legend(loc="best")
    return figure


def location_cdf(results: Sequence[dict[str, Any]]) -> Figure:
    """The paper's Fig. 13: the distribution of mean capacity over locations."""
    capacities = [result["capacity"] for result in results if result["capacity"]]
    shared = [name for name in SERIES if all(name in each for each in capacities)]
    curves = {name: cdf_steps([each[name] for each in capacities]) for name in shared}
    return drawn(capacity_cdf(curves, "Locations below (%)"))


def positions(places: Sequence[dict[str, Any]]) -> Figure:
    """Where locations or segments are, in metres from the first, coloured by capacity."""
    figure, axes = panel("East of the first position (m)", "North of it (m)")
    latitude, longitude = np.array(
        [[each["position"][key] for each in places] for key in ("latitude_deg", "longitude_deg")]
    )
    east_deg = (longitude - longitude[0] + 180) % 360 - 180
    dots = axes.scatter(
        east_deg * 111_320 * np.cos(np.radians(latitude[0])),
        (latitude - latitude[0]) * 111_320,
        s=36 if len(places) < 40 else 12,
        c=[each["capacity"]["measured"] for each in places],
        cmap="viridis",
        edgecolors="black",
        lw=0.4 if len(places) < 200 else 0,
    )
    _add_colour_scale(figure, dots, "Measured capacity (bit/s/Hz)")
    axes.set_aspect("equal", "datalim")
    return figure


def _azimuth_grid(spectra: AzimuthSpectra, taps: Sequence[int]) -> Figure:
    columns, rows = len(spectra.power), len(taps)
    width, height = 2.0 * columns + 1.26, 2.0 * rows + 0.45
    figure = Figure(figsize=(width, height))
    spacing = {
        "left": 0.65 / width,
        "right": 1 - 0.7 / width,
        "bottom": 0.42 / height,
        "top": 1 - 0.22 / height,
    }
    grid = figure.subplots(
        rows,
        columns,
        sharex=True,
        sharey=True,
        squeeze=False,
        gridspec_kw=spacing | {"wspace": 0.2, "hspace": 0.2},
    )
    extent = (spectra.tx_deg[0], spectra.tx_deg[-1], spectra.rx_deg[0], spectra.rx_deg[-1])
    for row, tap in zip(grid, taps, strict=True):
        for axes, name in zip(row, spectra.power, strict=True):
            image = axes.imshow(
                spectra.relative_db(name, tap),
                "viridis",
                origin="lower",
                extent=extent,
                aspect="auto",
                vmin=-AZIMUTH_RANGE_DB,
                vmax=0,
            )
            label = SERIES["measured" if name == "full" else name].label
            axes.set_title(
                f"{label}, tap {tap + 1}" if len(spectra.power[name]) > 1 else label,
                y=1.0,
                pad=3,
                fontsize=8,
            )
        row[0].set(
            ylabel="Rx azimuth (deg)",
            xticks=np.linspace(*extent[:2], 3),
            yticks=np.linspace(*extent[2:], 5),
        )
    for axes in grid[-1]:
        axes.set_xlabel("Tx azimuth (deg)")
    bar = figure.add_axes(
        (1 - 0.6 / width, spacing["bottom"], 0.1 / width, spacing["top"] - spacing["bottom"])
    )
    figure.colorbar(
        image, bar, label="Below measured peak (dB)", ticks=range(-AZIMUTH_RANGE_DB, 1, 5)
    )
    return figure


def azimuth_side_by_side(spectra: AzimuthSpectra) -> Figure:
    """The paper's Fig. 14, for the strongest tap."""
    return _azimuth_grid(spectra, [spectra.strongest_tap])


def azimuth_per_tap(spectra: AzimuthSpectra) -> Figure:
    return _azimuth_grid(spectra, range(len(spectra.power["full"])))


def save(figure: Figure, stem: Path, formats: Sequence[str], overwrite: bool) -> None:
    for kind in formats:
        with files.whole_file(stem.with_name(f"{stem.name}.{kind}"), overwrite) as partial:
            figure.savefig(partial, format=kind, dpi=300)
