"""The charts of one location."""

import numpy as np

from sdr_app.analysis.angles import AzimuthSpectra
from sdr_app.analysis.location import Analysis
from sdr_app.views.chart import Band, Chart, Heatmap, Line
from sdr_app.views.labels import SERIES, decibels, series_in

AZIMUTH_RANGE_DB = 20
_DELAY_DOPPLER_RANGE_DB = 40
# More lines than this are a solid block, and a report of megabytes.
_MOST_LINKS_DRAWN = 64


def delay_label(analysis: Analysis) -> str:
    return "Delay (µs)" if analysis.result["delays_are_absolute"] else "Relative delay (µs)"


def _shift_label(analysis: Analysis) -> str:
    kind = "Doppler shift" if analysis.result["delays_are_absolute"] else "Shift from the mean"
    return f"{kind} (Hz)"


def cell_edges(centres: np.ndarray) -> tuple[float, float]:
    """From where to where evenly spaced cells reach."""
    half = np.ptp(centres) / max(len(centres) - 1, 1) / 2 or 0.5
    return float(centres[0] - half), float(centres[-1] + half)


def occupied(strong: np.ndarray, margin: int = 3) -> slice:
    """The part of an axis that holds every true one of `strong`, and a `margin` beyond."""
    places = np.flatnonzero(strong)
    return slice(max(places[0] - margin, 0), places[-1] + margin + 1)


def capacity_cdf(curves: dict[str, tuple[np.ndarray, np.ndarray]], y_label: str) -> Chart:
    """`curves` are each series' capacities and percentages."""
    lines = [
        Line(*curve, SERIES[name].colour, SERIES[name].label, SERIES[name].dash)
        for name, curve in curves.items()
    ]
    # A rising curve leaves one of two corners free: the one further from the medians.
    low, high = min(line.x[0] for line in lines), max(line.x[-1] for line in lines)
    leans_right = np.mean([np.median(line.x) for line in lines]) > (low + high) / 2
    return Chart(
        "Capacity (bit/s/Hz)",
        y_label,
        lines,
        y_range=(0, 100),
        legend="upper left" if leans_right else "lower right",
    )


def tensor_cdf(analysis: Analysis) -> Chart:
    """The distribution of capacity over one location's tensors and each model's."""
    curves, names = analysis.curves, series_in([analysis.result])
    pairs = {name: (curves[f"cdf_{name}"], curves["cdf_percent"]) for name in names}
    return capacity_cdf(pairs, "Tensors below (%)")


def delay_profile(analysis: Analysis) -> Chart:
    """Every link's profile, their mean, the noise floor and the taps modelled."""
    links, result = analysis.curves["link_profiles"], analysis.result
    links = links.reshape(-1, links.shape[-1])
    known = "delays_s" in analysis.curves
    delays = analysis.curves["delays_s"] * 1e6 if known else np.arange(links.shape[1]) + 1.0
    ends = cell_edges(delays)
    half = delays[0] - ends[0]
    modelled = delays[result["first_tap"] :][: result["shape"][2]]
    mean_db = decibels(links.mean(axis=0))
    every = -(-len(links) // _MOST_LINKS_DRAWN)
    apart = np.pad(decibels(links[::every]), ((0, 0), (0, 1)), constant_values=np.nan)
    label = "Each link" if every == 1 else f"One link in {every}"
    lines = [
        Line(
            np.tile(np.r_[delays, np.nan], len(apart)), apart.ravel(), "#9ec7e0", label, width=0.5
        ),
        Line(delays, mean_db, label="Mean", dots=3 if len(delays) <= 128 else 0),
    ]
    lowest_db = max(mean_db.min(), mean_db.max() - 90)
    if (floor_db := result["statistics"]["noise_floor_db"]) is not None:
        lines.append(Line(np.array(ends), np.full(2, floor_db), "#D55E00", "Noise floor", "dash"))
        lowest_db = max(lowest_db, min(floor_db, mean_db.max()) - 10)
    return Chart(
        delay_label(analysis) if known else "Tap number",
        "Power (dB)",
        lines,
        Band((modelled[0] - half, modelled[-1] + half), "#E69F00", "Taps modelled"),
        x_range=ends,
        y_range=(lowest_db - 6, mean_db.max() + 8),
    )


def doppler_spectrum(analysis: Analysis) -> Chart:
    line = Line(analysis.curves["doppler_hz"], decibels(analysis.curves["doppler_power"]))
    return Chart(_shift_label(analysis), "Share of power (dB)", [line])


def delay_doppler(analysis: Analysis) -> Chart:
    curves = analysis.curves
    power_db = decibels(curves["delay_doppler"])
    taps = occupied(power_db.max(axis=0) > -_DELAY_DOPPLER_RANGE_DB)
    return Chart(
        _shift_label(analysis),
        delay_label(analysis),
        heatmap=Heatmap(power_db[:, taps].T, (-_DELAY_DOPPLER_RANGE_DB, 0), "Below the peak (dB)"),
        x_range=cell_edges(curves["delay_doppler_hz"]),
        y_range=cell_edges(curves["delay_doppler_delays_s"][taps] * 1e6),
    )


def azimuth_panels(spectra: AzimuthSpectra) -> list[Chart]:
    """The strongest tap's spectrum by each model."""
    return [
        Chart(
            "Tx azimuth (deg)",
            "Rx azimuth (deg)",
            heatmap=Heatmap(
                spectra.relative_db(name, spectra.strongest_tap),
                (-AZIMUTH_RANGE_DB, 0),
                "Below measured peak (dB)",
            ),
            x_range=cell_edges(spectra.tx_deg),
            y_range=cell_edges(spectra.rx_deg),
            title=SERIES["measured" if name == "full" else name].label,
        )
        for name in spectra.power
    ]
