"""The names, colours and number formats that all views share."""

from collections.abc import Sequence
from typing import Any, NamedTuple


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
}

#: key: (label, scale, format with unit)
_STATISTICS = {
    "noise_floor_db": ("Noise floor per tap", 1, "{:.1f} dB"),
    "dynamic_range_db": ("Dynamic range", 1, "{:.1f} dB"),
    "measurement_snr_db": ("SNR in the modelled taps", 1, "{:.1f} dB"),
    "path_gain_db": ("Path gain", 1, "{:.1f} dB"),
    "relative_gain_db": ("Gain as measured", 1, "{:.1f} dB"),
    "peak_delay_s": ("Strongest tap's delay", 1e9, "{:.0f} ns"),
    "threshold_db": ("Threshold for delay statistics", 1, "{:.0f} dB below the peak"),
    "mean_delay_s": ("Mean delay", 1e9, "{:.0f} ns"),
    "rms_delay_s": ("RMS delay spread", 1e9, "{:.0f} ns"),
    "coherence_bandwidth_hz": ("Coherence bandwidth (0.5)", 1e-6, "{:.3g} MHz"),
    "k_factor_db": ("K-factor", 1, "{:.1f} dB"),
    "doppler_shift_hz": ("Doppler shift", 1, "{:.1f} Hz"),
    "doppler_spread_hz": ("RMS Doppler spread", 1, "{:.1f} Hz"),
    "eigenvalue_spread_db": ("Eigenvalue spread", 1, "{:.1f} dB"),
    "water_filling_capacity": ("Water-filling capacity", 1, "{:.2f} bit/s/Hz"),
}


def number(value: float | None, layout: str = ".2f") -> str:
    """A number, or a dash where there is none."""
    if value is None:
        return "-"
    text = format(value, layout)
    return text if float(text) else format(0, layout)


def statistic_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    """(label, value with its unit, or why there is none) for each statistic."""
    rows = []
    for key, (label, scale, layout) in _STATISTICS.items():
        if key in result["statistics"]:
            value = result["statistics"][key]
            text = (
                f"not given: {result['unavailable'][key]}"
                if value is None
                else layout.format(value * scale)
            )
            rows.append((label, text))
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
