"""The names, colours and number formats that all views share."""

from collections.abc import Callable, Sequence
from datetime import datetime, timezone
from typing import Any, NamedTuple

import numpy as np

from sdr_app.records.gains import GAINS


class Series(NamedTuple):
    """How one model is drawn. The colours are Okabe and Ito's, and never the only cue."""

    label: str
    colour: str
    marker: str
    dash: str


SERIES = {
    "measured": Series("Measured", "#000000", "x", "solid"),
    "full": Series("Full", "#0072B2", "circle", "dash"),
    "kronecker": Series("Kronecker", "#D55E00", "triangle-down", "dot"),
    "structured": Series("Structured", "#009E73", "square", "dashdot"),
    "weichselberger": Series("Weichselberger", "#CC79A7", "diamond", "dash"),
    "dominant": Series("Dominant", "#56B4E9", "triangle-up", "dot"),
    "rician": Series("Rician", "#E69F00", "star", "dashdot"),
}


def series_in(results: Sequence[dict[str, Any]]) -> list[str]:
    """The series that any of `results` has a capacity for. Older results have fewer models."""
    present = {name for result in results for name in result["capacity"]}
    return [name for name in SERIES if name in present or not present]


def _delay(seconds: float) -> str:
    return f"{seconds * 1e9:{'.0f' if abs(seconds) >= 99.95e-9 else '.3g'}} ns"


def _duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.1f} s"


_DB, _HZ, _CAPACITY = "{:.1f} dB".format, "{:.1f} Hz".format, "{:.2f} bit/s/Hz".format

#: Each statistic's label, and how to write its value with a unit.
_STATISTICS: dict[str, tuple[str, Callable[[float], str]]] = {
    "noise_floor_db": ("Noise floor per tap", _DB),
    "dynamic_range_db": ("Dynamic range", _DB),
    "measurement_snr_db": ("SNR in the modelled taps", _DB),
    "path_gain_db": ("Path gain", _DB),
    "relative_gain_db": ("Gain as measured", _DB),
    "antenna_port_gain_db": ("Gain at the antenna port", _DB),
    "peak_delay_s": ("Strongest tap's delay", lambda seconds: _delay(round(seconds, 12) + 0.0)),
    "threshold_db": ("Threshold for delay statistics", "{:.0f} dB below the peak".format),
    "mean_delay_s": ("Mean delay", _delay),
    "rms_delay_s": ("RMS delay spread", _delay),
    "deconvolved_rms_delay_s": ("RMS delay spread, deconvolved", _delay),
    "coherence_bandwidth_hz": ("Coherence bandwidth (0.5)", lambda hz: f"{hz / 1e6:.3g} MHz"),
    "k_factor_db": ("K-factor", _DB),
    "doppler_shift_hz": ("Doppler shift", _HZ),
    "doppler_spread_hz": ("RMS Doppler spread", _HZ),
    "coherence_time_s": ("Coherence time (0.5)", _duration),
    "stationarity_interval_s": ("Stationarity interval", _duration),
    "stationarity_distance_m": ("Stationarity distance", "{:.1f} m".format),
    "eigenvalue_spread_db": ("Eigenvalue spread", _DB),
    "water_filling_capacity": ("Water-filling capacity", _CAPACITY),
    "denoised_capacity": ("Capacity without the noise", _CAPACITY),
    "full_response_capacity": ("Capacity of the whole response", _CAPACITY),
}


def decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-30))


def cdf_steps(values: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the empirical distribution: values, and the percentage below each."""
    percent = np.linspace(0, 100, len(values) + 1)
    return np.repeat(np.sort(values), 2), np.repeat(percent, 2)[1:-1]


def number(value: float | None, layout: str = ".2f") -> str:
    """A number, or a dash where there is none."""
    if value is None:
        return "-"
    text = format(value, layout)
    return text if float(text) else format(0, layout)


def statistic_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    """(label, value with its unit, or why there is none) for each statistic."""
    rows = []
    unavailable = result["unavailable"]
    for key, (label, written) in _STATISTICS.items():
        if key in result["statistics"]:
            value = result["statistics"][key]
            text = f"not given: {unavailable[key]}" if value is None else written(value)
            rows.append((label, text))
    if "interval_95" in unavailable:
        rows.append(("95 % intervals", f"not given: {unavailable['interval_95']}"))
    if rows:
        rows.append(
            (
                f"Energy in the {result['shape'][2]} modelled taps",
                f"{100 * result['energy_share']:.1f} %",
            )
        )
        uncertainty_s = result.get("delay_uncertainty_s")
        within = f", within {uncertainty_s * 1e9:.0f} ns RMS" if uncertainty_s else ""
        rows.append(
            ("Delays are", f"absolute{within}" if result["delays_are_absolute"] else "relative")
        )
    return rows


def model_rows(result: dict[str, Any]) -> list[list[str]]:
    """A heading row, then one row per model: its capacity and how far to trust it."""
    outage = f"{result['settings']['outage_percent']:g} % outage"
    rows = [
        [
            "Model",
            "bit/s/Hz",
            "95 % interval",
            "Error, %",
            "Held out, %",
            "Monte Carlo",
            "Distance",
            outage,
            "Parameters",
        ]
    ]
    for name, capacity in result["capacity"].items():
        interval = result["interval_95"].get(name)
        rows.append(
            [
                SERIES[name].label,
                number(capacity),
                f"{interval[0]:.2f} to {interval[1]:.2f}" if interval else "-",
                number(result["error_percent"].get(name), "+.1f"),
                number(result["held_out_error_percent"].get(name), ".1f"),
                number(result["monte_carlo_error"].get(name), ".3f"),
                number(result["correlation_distance"].get(name)),
                number(result["outage_capacity"].get(name)),
                number(result["parameters"].get(name), "d"),
            ]
        )
    return rows


def verdict_word(result: dict[str, Any]) -> str:
    return "good" if result["verdict"]["good"] else "REDO"


def utc_text(time_ns: int) -> str:
    return f"{datetime.fromtimestamp(time_ns // 10**9, timezone.utc):%Y-%m-%d %H:%M:%S} UTC"


def take_text(result: dict[str, Any]) -> str:
    """Which of its location's takes a result is, when it was made, and whether it counts."""
    if not (take := result.get("take")):
        return ""
    return (
        f"take {take['number']} of {take['of']}, {utc_text(result['started_ns'])}, {take['state']}"
    )


def counts(result: dict[str, Any]) -> bool:
    """False for a take that was replaced, was worse than the one before, or was discarded."""
    return result.get("take", {}).get("state", "current") == "current"


def route_text(result: dict[str, Any]) -> str:
    """How many segments a route has, and how many of them are of no use."""
    segments, route = result["segments"], result["route"]
    redo = sum(not each["verdict"]["good"] for each in segments)
    parts = [
        f"{len(segments)} segment{'s' * (len(segments) != 1)} of {route['segment']}",
        redo and f"{redo} marked for a redo",
        route["empty_segments"] and f"{route['empty_segments']} more without a tensor",
    ]
    return ", ".join(part for part in parts if part)


def gain_key(result: dict[str, Any]) -> str:
    """The statistic that comes nearest to a location's path gain."""
    given = (key for key in GAINS if result["statistics"].get(key) is not None)
    return next(given, GAINS[-1])


def statistic_label(key: str) -> str:
    return _STATISTICS[key][0]


def segment_values(result: dict[str, Any], key: str, scale: float = 1.0) -> list[float | None]:
    """One statistic of each segment, times `scale`."""
    values = (each["statistics"][key] for each in result["segments"])
    return [None if value is None else value * scale for value in values]


def conditions_text(result: dict[str, Any]) -> str:
    """What a capacity depends on, besides the channel. Empty if there is no capacity."""
    if not result["capacity"]:
        return ""
    settings, (rx, tx, taps) = result["settings"], result["shape"]
    bins = f" of {settings['bin_s'] * 1e9:g} ns" if settings["bin_s"] else ""
    scaling = "each tensor normalised" if settings["normalize"] == "each" else "ensemble normalised"
    return f"{rx}x{tx}, {settings['snr_db']:g} dB SNR, {taps} taps{bins}, {scaling}"


def shared_conditions(results: Sequence[dict[str, Any]]) -> str | None:
    """The conditions of all these results, or None if they differ."""
    texts = {conditions_text(result) for result in results} - {""}
    return None if len(texts) > 1 else next(iter(texts), "no usable tensors")
