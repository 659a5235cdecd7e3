"""Writing channels and results for other programs."""

import csv
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sdr_app.errors import SounderError
from sdr_app.records.channel import Channel
from sdr_app.storage.exchange.channel_import import CHANNEL_FORMAT

SUFFIXES = {"npz": ".npz", "mat": ".mat", "csv": ".csv", "sionna": ".sionna.npz"}
_MATLAB_LIMIT_BYTES = 2**31


def write_channel(
    path: Path, channel: Channel, kind: str, extra: dict[str, Any] | None = None
) -> None:
    """Write a channel's tensors to `path` in one of the formats of `SUFFIXES`."""
    described = {
        "format_version": CHANNEL_FORMAT,
        "delays_s": channel.delays_s,
        "snapshot": channel.snapshot,
        "times_s": channel.times_s,
        "delay_origin_s": channel.delay_origin_s,
        "error_db": channel.error_db,
        "tap_noise": channel.tap_noise,
        "carrier_phase_rad": channel.carrier_phase_rad,
        "carrier_offset_hz": channel.carrier_offset_hz,
        "absolute": int(channel.absolute),
        "calibrated": int(channel.calibrated),
        **(extra or {}),
    }
    described = {name: value for name, value in described.items() if value is not None}
    if kind == "npz":
        _write_npz(path, channel, described)
    elif kind == "csv":
        _write_taps_csv(path, channel)
    elif 8 * np.prod(channel.H.shape) >= _MATLAB_LIMIT_BYTES:
        raise SounderError(
            f"{channel.name} is too large for {kind}; use npz, or read its HDF5 file"
        )
    else:
        tensors = channel.H[:].astype(np.complex64)
        with path.open("wb") as file:
            if kind == "mat":
                from scipy.io import savemat

                savemat(file, {"H": tensors, **described})
            else:
                np.savez(file, **_sionna_arrays(tensors, channel), format_version=CHANNEL_FORMAT)


def _write_npz(path: Path, channel: Channel, described: dict[str, Any]) -> None:
    """As `numpy.savez` would, but a block at a time."""
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open("H.npy", "w", force_zip64=True) as file:
            header = {"descr": "<c8", "fortran_order": False, "shape": tuple(channel.H.shape)}
            np.lib.format.write_array_header_1_0(file, header)
            for _, block in channel.blocks():
                file.write(block.astype("<c8").tobytes())
        for name, value in described.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(value), allow_pickle=False)


def _sionna_arrays(tensors: np.ndarray, channel: Channel) -> dict[str, Any]:
    """`a` [batch, rx, antenna, tx, antenna, path, time step] and `tau` [batch, rx, tx, path]."""
    if channel.delays_s is None:
        raise SounderError(f"Sionna needs delays, which {channel.name} lacks; give --tap-spacing")
    # Sionna takes a negative delay to mean that there is no such path.
    delays_s = (channel.delays_s - channel.delays_s[0]).astype(np.float32)
    return {
        "a": tensors[:, None, :, None, :, :, None],
        "tau": np.tile(delays_s, (len(tensors), 1, 1, 1)),
        "first_delay_s": channel.delays_s[0],
    }


def _write_taps_csv(path: Path, channel: Channel) -> None:
    taps = channel.H.shape[3]
    delays_s = np.full(taps, np.nan) if channel.delays_s is None else channel.delays_s
    with path.open("w", newline="") as file:
        file.write("tensor,rx,tx,tap,delay_s,real,imag\n")
        for place, block in channel.blocks():
            tensor, rx, tx, tap = np.indices(block.shape).reshape(4, -1)
            columns = (place.start + tensor + 1, rx + 1, tx + 1, tap + 1, delays_s[tap])
            table = np.column_stack([*columns, block.real.ravel(), block.imag.ravel()])
            np.savetxt(file, table, "%d,%d,%d,%d,%.9g,%.9g,%.9g")


def _cell(value: Any) -> Any:
    # A spreadsheet runs a cell that starts like a formula; an apostrophe keeps it text.
    is_formula = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{value}" if is_formula else value


def _flat(result: dict[str, Any]) -> Iterable[tuple[str, Any]]:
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


def write_results_csv(path: Path, results: Sequence[dict[str, Any]]) -> None:
    """One row per location."""
    write_csv(path, [dict(_flat(result)) for result in results])


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """A table for a spreadsheet. The byte-order mark makes Excel read it as UTF-8."""
    columns = dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row)
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.DictWriter(file, list(columns))
        writer.writeheader()
        writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
