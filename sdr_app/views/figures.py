"""Figures for the report and for papers, one column (3.5 in) or two wide."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdr_app.analysis.angles import AzimuthSpectra
from sdr_app.analysis.location import Analysis
from sdr_app.storage import files
from sdr_app.views.labels import SERIES, series_in
from sdr_app.views.page_data import decibels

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
_DASHES = {"solid": "-", "dash": "--", "dot": ":", "dashdot": "-."}
_AZIMUTH_RANGE_DB = 20


def _panel(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(3.5, 2.9))
    axes = figure.add_axes((0.16, 0.145, 0.8, 0.82), xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.grid(True)
    return figure, axes


def _line(name: str) -> dict[str, Any]:
    series = SERIES[name]
    return {"label": series.label, "color": series.colour, "linestyle": _DASHES[series.dash]}


def modelled_against_measured(
    results: Sequence[dict[str, Any]], baseline: str = "measured"
) -> Figure:
    """The paper's Figs. 11 and 12. The diagonal is no error."""
    label = "Measured" if baseline == "measured" else "Full-correlation"
    figure, axes = _panel(f"{label} capacity (bit/s/Hz)", "Modelled capacity (bit/s/Hz)")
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


def _cdf(curves: dict[str, tuple[np.ndarray, np.ndarray]], y_label: str, **style: Any) -> Figure:
    figure, axes = _panel("Capacity (bit/s/Hz)", y_label)
    for name, (capacity, percent) in curves.items():
        axes.plot(capacity, percent, **_line(name), **style)
    axes.set_ylim(0, 100)
    # A rising curve leaves one of two corners free: the one further from the medians.
    low, high = axes.get_xlim()
    middle = np.mean([np.median(capacity) for capacity, _ in curves.values()])
    axes.legend(loc="upper left" if middle > (low + high) / 2 else "lower right", handlelength=1.6)
    return figure


def location_cdf(results: Sequence[dict[str, Any]]) -> Figure:
    """The paper's Fig. 13: the distribution of mean capacity over locations."""
    capacities = [result["capacity"] for result in results if result["capacity"]]
    percent = np.linspace(0, 100, len(capacities) + 1)
    shared = [name for name in SERIES if all(name in each for each in capacities)]
    ordered = {name: sorted(each[name] for each in capacities) for name in shared}
    curves = {name: (np.array(values[:1] + values), percent) for name, values in ordered.items()}
    return _cdf(curves, "Locations below (%)", drawstyle="steps-post")


def tensor_cdf(analysis: Analysis) -> Figure:
    """The distribution of capacity over one location's tensors and each model's."""
    curves = {
        name: (analysis.curves[f"cdf_{name}"], analysis.curves["cdf_percent"])
        for name in series_in([analysis.result])
    }
    return _cdf(curves, "Tensors below (%)")


def delay_profile(analysis: Analysis) -> Figure:
    """Every link's profile, their mean, the noise floor and the taps modelled."""
    links, result = analysis.curves["link_profiles"], analysis.result
    links = links.reshape(-1, links.shape[-1])
    known = "delays_s" in analysis.curves
    delays = analysis.curves["delays_s"] * 1e6 if known else np.arange(links.shape[1]) + 1.0
    kind = "Delay" if result["delays_are_absolute"] else "Relative delay"
    figure, axes = _panel(f"{kind} (µs)" if known else "Tap number", "Power (dB)")
    half = np.ptp(delays) / max(len(delays) - 1, 1) / 2 or 0.5
    modelled = delays[result["first_tap"] :][: result["shape"][2]]
    axes.axvspan(
        modelled[0] - half,
        modelled[-1] + half,
        color="#E69F00",
        alpha=0.2,
        lw=0,
        label="Taps modelled",
    )
    apart = np.pad(decibels(links), ((0, 0), (0, 1)), constant_values=np.nan)
    axes.plot(
        np.tile(np.r_[delays, np.nan], len(links)),
        apart.ravel(),
        color="#9ec7e0",
        lw=0.5,
        label="Each link",
    )
    mean_db = decibels(links.mean(axis=0))
    axes.plot(delays, mean_db, ".-", color="black", ms=3, label="Mean")
    if (floor_db := result["statistics"]["noise_floor_db"]) is not None:
        axes.axhline(floor_db, color="#D55E00", linestyle="--", label="Noise floor")
    axes.set_ylim(max(mean_db.min(), mean_db.max() - 90) - 6, mean_db.max() + 8)
    axes.legend(loc="upper right")
    return figure


def doppler_spectrum(analysis: Analysis) -> Figure:
    kind = "Doppler shift" if analysis.result["delays_are_absolute"] else "Shift from the mean"
    figure, axes = _panel(f"{kind} (Hz)", "Share of power (dB)")
    axes.plot(
        analysis.curves["doppler_hz"], decibels(analysis.curves["doppler_power"]), color="black"
    )
    return figure


def positions(results: Sequence[dict[str, Any]]) -> Figure:
    """Where the locations are, in metres from the first, coloured by capacity."""
    figure, axes = _panel("East of the first location (m)", "North of it (m)")
    latitude, longitude = np.array(
        [[r["position"][key] for r in results] for key in ("latitude_deg", "longitude_deg")]
    )
    east = (
        ((longitude - longitude[0] + 180) % 360 - 180) * 111_320 * np.cos(np.radians(latitude[0]))
    )
    capacity = [result["capacity"]["measured"] for result in results]
    dots = axes.scatter(
        east,
        (latitude - latitude[0]) * 111_320,
        c=capacity,
        cmap="viridis",
        edgecolors="black",
        lw=0.4,
    )
    axes.set_position((0.17, 0.145, 0.64, 0.82))
    axes.set_aspect("equal", "datalim")
    figure.colorbar(
        dots, figure.add_axes((0.83, 0.145, 0.03, 0.82)), label="Measured capacity (bit/s/Hz)"
    )
    return figure


def _azimuth_grid(spectra: AzimuthSpectra, taps: Sequence[int]) -> Figure:
    columns, rows = len(spectra.power), len(taps)
    width, height = 2.0 * columns + 1.16, 2.0 * rows + 0.45
    figure = Figure(figsize=(width, height))
    spacing = {
        "left": 0.55 / width,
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
        gridspec_kw=spacing | {"wspace": 0.14, "hspace": 0.2},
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
                vmin=-_AZIMUTH_RANGE_DB,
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
        image, bar, label="Below measured peak (dB)", ticks=range(-_AZIMUTH_RANGE_DB, 1, 5)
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
