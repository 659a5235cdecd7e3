"""A location's paths as rows of text, for the terminal and the report."""

import math
from typing import Any

from sdr_app.errors import SounderError
from sdr_app.views.labels import number
from sdr_app.workflows.entry_paths import entry_paths
from sdr_app.workflows.inputs import Entry

#: Paths are not stored. A report of more locations than this resolves them only if asked.
MOST_UNASKED = 24
_SIDES = {"rx": "Arrival", "tx": "Departure"}


def _with_error(value: float | None, error: float | None, scale: float = 1.0) -> str:
    """A value to the digit at which its standard error begins."""
    if value is None or error is None:
        return "-"
    digits = min(max(-math.floor(math.log10(error * scale + 1e-12)), 1), 3)
    shown = max(error * scale, 10.0**-digits)
    return f"{number(value * scale, f'.{digits}f')} ± {shown:.{digits}f}"


def path_rows(result: dict[str, Any]) -> list[list[str]]:
    """A heading row, then one row per path; nothing if there is no path."""
    paths = result["paths"]
    sides = [s for s in _SIDES if any(path[f"{s}_azimuth_deg"] is not None for path in paths)]
    heading = ["Path", "Delay, ns", "Power, dB", *(f"{_SIDES[side]}, deg" for side in sides), ""]
    rows = [
        [
            str(count),
            _with_error(path["delay_s"], path["delay_error_s"], 1e9),
            _with_error(path["power_db"], path["power_error_db"]),
            *(_with_error(path[f"{s}_azimuth_deg"], path[f"{s}_azimuth_error_deg"]) for s in sides),
            "merged" * path["merged"],
        ]
        for count, path in enumerate(paths, 1)
    ]
    return [heading, *rows] if rows else []


def path_notes(result: dict[str, Any]) -> list[str]:
    """The figures of all paths together, and then the warnings."""

    def written(key: str, unit: str, scale: float = 1.0) -> str:
        if result[key] is None:
            return f"not given: {result['unavailable'][key]}"
        return f"{result[key] * scale:.4g} {unit}"

    return [
        f"Diffuse share of the power: {100 * result['diffuse_share']:.1f} %",
        f"RMS delay spread of the paths: {written('rms_delay_s', 'ns', 1e9)}",
        *(
            f"{name} angular spread: {written(f'{side}_angular_spread_deg', 'deg')}"
            for side, name in _SIDES.items()
        ),
        *(f"Warning: {text}" for text in result["warnings"]),
    ]


def report_paths(entry: Entry, wanted: bool) -> dict[str, Any]:
    """The "rows" and "notes" of a location's section in the report."""
    if not wanted:
        return {"rows": [], "notes": ["Write the report with --paths to resolve them."]}
    try:
        result = entry_paths(entry).result
    except SounderError as error:
        return {"rows": [], "notes": [str(error)]}
    return {"rows": path_rows(result), "notes": path_notes(result)}
