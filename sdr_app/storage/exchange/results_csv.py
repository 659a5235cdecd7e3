"""Results as tables for a spreadsheet."""

import csv
from collections.abc import Iterator, Sequence
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

Result = dict[str, Any]


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """The byte-order mark makes Excel read the file as UTF-8."""
    columns = dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row)
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.DictWriter(file, list(columns))
        writer.writeheader()
        writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)


def _cell(value: Any) -> Any:
    # A spreadsheet runs a cell that starts like a formula; an apostrophe keeps it text.
    is_formula = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{value}" if is_formula else value


def location_rows(results: Sequence[Result]) -> list[dict[str, Any]]:
    return [dict(_location_cells(result)) for result in results]


def segment_rows(results: Sequence[Result]) -> list[dict[str, Any]]:
    return [
        dict(_segment_cells(result, segment))
        for result in results
        for segment in result.get("segments", ())
    ]


def _location_cells(result: Result) -> Iterator[tuple[str, Any]]:
    yield "name", result["name"]
    yield "note", result.get("note", "")
    yield "simulated", result.get("simulated", "")
    yield "good", result["verdict"]["good"]
    yield "tensors", result["tensors"]
    for table in ("capacity", "error_percent"):
        yield from ((f"{table}_{name}", value) for name, value in result[table].items())
    for bound, value in zip(
        ("low", "high"), result["interval_95"].get("measured", ()), strict=False
    ):
        yield f"capacity_measured_95_{bound}", value
    yield from result["statistics"].items()
    yield from (result.get("position") or {}).items()
    yield from ((key, result["settings"][key]) for key in ("taps", "snr_db", "normalize"))
    yield "warnings", " | ".join(result["warnings"])
    yield "warning_codes", " ".join(result["warning_codes"])
    yield from ((key, result.get(key)) for key in ("gain_db", "distance_m", "los", "carrier_hz"))
    started_ns = result.get("started_ns")
    yield "started_utc", _iso(started_ns and started_ns / 1e9)
    yield "first_period_utc", _iso(result.get("start_utc_s"))
    yield from _take_cells(result)


def _segment_cells(result: Result, segment: Result) -> Iterator[tuple[str, Any]]:
    yield "name", result["name"]
    yield from ((key, segment[key]) for key in ("start_s", "travelled_m", "distance_m", "tensors"))
    yield "good", segment["verdict"]["good"]
    yield from ((f"capacity_{name}", value) for name, value in segment["capacity"].items())
    yield from segment["statistics"].items()
    yield from (segment["position"] or {}).items()
    yield "warning_codes", " ".join(segment["warning_codes"])
    yield from _take_cells(result)


def _take_cells(result: Result) -> Iterator[tuple[str, Any]]:
    if take := result.get("take"):
        yield from (("take", take["number"]), ("take_state", take["state"]))


def _iso(unix_s: float | None) -> str | None:
    if unix_s is None:
        return None
    return datetime.fromtimestamp(unix_s, timezone.utc).isoformat(timespec="milliseconds")
