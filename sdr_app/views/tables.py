"""Results as plain text tables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sdr_app.views.labels import (
    SERIES,
    conditions_text,
    counts,
    gain_key,
    model_rows,
    number,
    route_text,
    segment_values,
    series_in,
    shared_conditions,
    statistic_rows,
    take_text,
    verdict_word,
)

if TYPE_CHECKING:
    from sdr_app.analysis.angles import AzimuthSpectra

_SHORT = {
    "measured": "meas.",
    "full": "full",
    "kronecker": "Kron.",
    "structured": "struct.",
    "weichselberger": "Weich.",
    "dominant": "dom.",
    "rician": "Rice",
}
_COMPARED = list(SERIES)[2:]
# The terminal has room for the errors of the paper's two models only.
_PAPER_MODELS = ("kronecker", "structured")
_TERMINAL_COLUMNS = 100


def plain(text: str) -> str:
    """A user's text with nothing in it that a terminal would act on."""
    return "".join(c if c.isprintable() else "?" for c in text)


def grid(rows: Sequence[Sequence[str]]) -> list[str]:
    """Rows as lines of aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    gap = "  " if sum(widths) + 2 * (len(widths) - 1) <= _TERMINAL_COLUMNS else " "
    return [
        gap.join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def result_line(result: dict[str, Any]) -> str:
    """One line for a location that has just finished."""
    capacity, errors = result["capacity"], result["error_percent"]
    numbers = "no capacity"
    if capacity:
        numbers = (
            f"{capacity['measured']:5.2f} bit/s/Hz, Kronecker {errors['kronecker']:+.1f} %, "
            f"structured {errors['structured']:+.1f} %"
        )
    reason = "".join(f": {text}" for text in result["verdict"]["reasons"][:1])
    return plain(
        f"  {result['name']}: {result['tensors']} tensors, {numbers}; "
        f"{verdict_word(result)}{reason}"
    )


def campaign_rows(
    results: Sequence[dict[str, Any]], compared: Sequence[str] = _COMPARED
) -> list[list[str]]:
    """A heading, a row per location, and the mean absolute errors: the paper's Table 1.

    The means are over the takes that count.
    """
    from sdr_app.analysis.sweep import mean_absolute_errors

    series = series_in(results)
    compared = [name for name in compared if name in series]
    rows = [
        [
            "location",
            "tensors",
            *(_SHORT[name] for name in series),
            *(f"{_SHORT[name]}%" for name in compared),
            "verdict",
        ]
    ]
    for result in results:
        rows.append(
            [
                plain(result["name"]),
                str(result["tensors"]),
                *(number(result["capacity"].get(name)) for name in series),
                *(number(result["error_percent"].get(name), "+.1f") for name in compared),
                verdict_word(result),
            ]
        )
    means = mean_absolute_errors([result for result in results if counts(result)])
    rows.append(
        [
            "mean absolute error",
            *[""] * (1 + len(series)),
            *(number(means.get(name), ".1f") for name in compared),
            "",
        ]
    )
    return rows


def campaign_table(results: Sequence[dict[str, Any]], takes: bool = False) -> str:
    """With `takes`, or if one of them does not count, each row says which take it is."""
    shared, rows = shared_conditions(results), grid(campaign_rows(results, _PAPER_MODELS))
    takes = takes or not all(map(counts, results))
    for line, result in enumerate(results, 1):
        remarks = [takes and take_text(result), shared is None and conditions_text(result)]
        rows[line] += "".join(f"  {remark}" for remark in remarks if remark)
    conditions = shared or "under the conditions beside each row"
    lines = [f"Capacity in bit/s/Hz ({conditions});", "errors against the full model", "", *rows]
    if any(result.get("simulated") for result in results):
        lines += ["", "These channels are simulated: no radio measured them."]
    warnings = [f"  {_title(r)}: {plain(text)}" for r in results for text in r["warnings"]]
    return "\n".join(lines + (["", "Warnings:", *warnings] if warnings else []))


def _title(result: dict[str, Any]) -> str:
    take = result.get("take")
    which = f" (take {take['number']})" if take and take["of"] > 1 else ""
    return plain(result["name"]) + which


def details(result: dict[str, Any]) -> str:
    lines = [_title(result)]
    if result["capacity"]:
        lines += grid(model_rows(result))
        lines += [f"{label:<31} {text}" for label, text in statistic_rows(result)]
    return "\n  ".join(lines)


def segment_table(result: dict[str, Any]) -> str:
    """A row for each segment of a route."""
    segments = result["segments"]
    columns: dict[str, tuple[list[float | None], str]] = {
        "travel m": ([each["travelled_m"] for each in segments], ".1f"),
        "dist. m": ([each["distance_m"] for each in segments], ".1f"),
        "tensors": ([each["tensors"] for each in segments], "d"),
        "bit/s/Hz": ([each["capacity"]["measured"] for each in segments], ".2f"),
        "gain dB": (segment_values(result, gain_key(result)), ".1f"),
        "spread ns": (segment_values(result, "rms_delay_s", 1e9), ".0f"),
        "K dB": (segment_values(result, "k_factor_db"), ".1f"),
        "coher. ms": (segment_values(result, "coherence_time_s", 1e3), ".1f"),
    }
    shown = {
        heading: [number(value, layout) for value in values]
        for heading, (values, layout) in columns.items()
        if any(value is not None for value in values)
    }
    rows = zip(
        [f"{each['start_s']:.3f}" for each in segments],
        *shown.values(),
        map(verdict_word, segments),
        strict=True,
    )
    heading = f"{_title(result)}: {route_text(result)}"
    return "\n  ".join([heading, *grid([["start s", *shown, "verdict"], *rows])])


def _error_cells(case: dict[str, Any]) -> list[str]:
    return [number(case["mean_absolute_error_percent"].get(name), ".1f") for name in _COMPARED]


def sweep_table(cases: Sequence[dict[str, Any]]) -> str:
    rows = [
        [
            "rx,tx,D",
            "SNR dB",
            "locations",
            "meas. bit/s/Hz",
            *(f"{_SHORT[name]} %" for name in _COMPARED),
        ]
    ]
    for case in cases:
        measured = [location["capacity"]["measured"] for location in case["locations"]]
        size = f"{case['rx']},{case['tx']},{case['taps']}"
        rows.append(
            [
                size,
                f"{case['snr_db']:g}",
                str(len(measured)),
                number(sum(measured) / len(measured)),
                *_error_cells(case),
            ]
        )
    return "\n".join(["Mean absolute errors against the full model", "", *grid(rows)])


def study_tables(study: dict[str, Any]) -> str:
    def table(title: str, cases: Sequence[dict[str, Any]]) -> list[str]:
        rows = [
            [
                "rx,tx,D",
                *(f"our {_SHORT[name]}" for name in _COMPARED),
                "published Kron.",
                "published struct.",
            ]
        ]
        for case in cases:
            published = (
                " / ".join(f"{value:.1f}" for value in values)
                for values in case["published"].values()
            )
            rows.append(
                [
                    f"{case['rx']},{case['tx']},{case.get('taps', 'all')}",
                    *_error_cells(case),
                    *published,
                ]
            )
        return ["", title, *grid(rows)]

    peaks = study["four_scatterer_peaks_deg"]
    return "\n".join(
        [
            "Mean absolute capacity errors in percent. Ours are from simulated channels; "
            "the published",
            "ones are Costa and Haykin's, from measurements that are not public. They "
            "need not agree.",
            *table("Outdoor, 4 MHz (their Table 1)", [study["outdoor"]]),
            *table("Indoor, 80 MHz (their Tables 3 / 4, at 2.55 / 5.2 GHz)", study["indoor"]),
            *table("Indoor, by array size (their Table 5)", study["indoor_by_antennas"]),
            "",
            f"Four scatterers, 8x8 (their Fig. 4): {len(peaks['full'])} peaks from the "
            "full matrix and "
            f"{len(peaks['kronecker']) - len(peaks['full'])} more from the Kronecker model; "
            "published: 4 and 8.",
        ]
    )


def azimuth_table(name: str, spectra: "AzimuthSpectra") -> str:
    rows = [
        [
            "tap",
            *(SERIES["measured" if model == "full" else model].label for model in spectra.power),
        ]
    ]
    for tap in range(len(spectra.power["full"])):
        places = (
            divmod(int(power[tap].argmax()), len(spectra.tx_deg))
            for power in spectra.power.values()
        )
        rows.append(
            [
                str(tap + 1),
                *(f"{spectra.rx_deg[r]:+.0f}, {spectra.tx_deg[t]:+.0f}" for r, t in places),
            ]
        )
    warnings = [f"warning: {text}" for text in spectra.warnings]
    return "\n  ".join(
        [f"{plain(name)}: strongest (rx, tx) azimuth in degrees", *grid(rows), *warnings]
    )
