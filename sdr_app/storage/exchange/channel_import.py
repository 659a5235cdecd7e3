"""Reading channels that were measured with anything, as taps or as tones."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sdr_app.analysis.tones import tones_to_taps
from sdr_app.errors import SounderError
from sdr_app.metrics.delay import strongest_taps
from sdr_app.records.channel import Channel, checked_tensors
from sdr_app.storage import array_files, files
from sdr_app.storage.array_files import ArrayFile
from sdr_app.storage.exchange import response_csv
from sdr_app.storage.exchange.responses import Responses, ensemble_of
from sdr_app.storage.exchange.touchstone import is_touchstone, read_touchstone
from sdr_app.storage.file_kinds import kind_of

CHANNEL_FORMAT = 1
_AXES = {"snapshot": 0, "snapshots": 0, "time": 0, "rx": 1, "tx": 2}
_AXES |= dict.fromkeys(("delay", "tap", "taps"), 3)
_TONE_AXES = dict.fromkeys(("tone", "tones", "frequency", "subcarrier"), 3)


def channel_sources(folder: Path) -> list[Path]:
    """The channel files in `folder`. The folder itself stands for its sweeps, as one ensemble."""
    sweeps = _sweeps_in(folder)
    members = set(sweeps) if len(sweeps) > 1 else set()
    single = [
        path
        for path in sorted(folder.glob("[!.]*"))
        if path.suffix.lower() in array_files.SUFFIXES or _snapshots_in(path)
        if files.original_of(path) not in members
    ]
    return [folder, *single] if members else single


def source_name(path: Path) -> str:
    """The name of the location that a channel file or a folder of sweeps stands for."""
    return path.resolve().name if path.is_dir() else path.stem


def _snapshots_in(path: Path) -> str | None:
    """Whether an instrument's text file holds "one" snapshot or "many"; None for other files."""
    if path.is_file() and path.suffix.lower() in response_csv.SUFFIXES:
        return response_csv.snapshots_in(path)
    return "one" if path.is_file() and is_touchstone(path) else None


def _sweeps_in(folder: Path) -> list[Path]:
    """Its Touchstone files, or else its tables of one snapshot, with sweep2 before sweep10."""
    found = [path for path in folder.glob("[!.]*") if _snapshots_in(path) == "one"]
    found = [path for path in found if is_touchstone(path)] or found
    return sorted(
        (path for path in found if files.original_of(path) == path),
        key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name),
    )


def read_channel_file(
    path: Path,
    *,
    variable: str | None = None,
    axes: str | None = None,
    tap_spacing_s: float | None = None,
    tone_spacing_hz: float | None = None,
    align: bool = True,
    band_hz: tuple[float, float] | None = None,
    window: str = "none",
    send_ports: Sequence[int] | None = None,
    receive_ports: Sequence[int] | None = None,
    taps: int | None = None,
) -> Channel:
    """A channel from a file or a folder of sweeps. docs/channel-files.md gives the rules.

    Args:
        variable: the array, or the trace of a table.
        axes: the array's axes in order, such as "rx,tx,tone,snapshot".
        align, band_hz, window: for tones, as in `tones_to_taps`.
        send_ports, receive_ports: for Touchstone, counted from 1.
        taps: for tones, keep only this many consecutive taps, the strongest.
    """
    extras: dict[str, Any] = {"name": source_name(path)}
    is_text = _is_text(path)
    if is_text:
        read = partial(_read_text, trace=variable, ports=(send_ports, receive_ports))
        if not (paths := _sweeps_in(path) if path.is_dir() else [path]):
            raise SounderError(f"{path} holds no Touchstone or CSV sweep; name a channel file")
        found = ensemble_of(paths, read)
        values, axis, are_tones = found.values, found.axis, found.are_tones
        extras["delay_origin_s"] = found.origins_s
    else:
        values, axis, are_tones = _read_array(path, variable, axes, tone_spacing_hz, extras)
    try:
        if not are_tones:
            if band_hz or window != "none":
                raise SounderError("it holds taps, and --band and --window are for tones")
            if tap_spacing_s:
                axis = np.arange(values.shape[3]) * tap_spacing_s
            return Channel(values, axis, **extras)
        if tone_spacing_hz:
            axis = np.arange(values.shape[3]) * tone_spacing_hz
        if axis is None:
            raise SounderError("tones need their frequencies; add frequencies_hz or --tone-spacing")
        checked_tensors(np.nan_to_num(values, posinf=0, neginf=0))
        # A network analyser's sweeps share their timing, and their delays have a true zero.
        is_timed = is_text or extras["absolute"]
        made = tones_to_taps(
            values,
            axis.real,
            align=align and not is_timed,
            keep_delays=is_timed,
            band_hz=band_hz,
            window=window,
        )
        if band_hz or not extras.get("tap_noise"):
            extras["tap_noise"] = made.tap_noise
        channel = Channel(
            made.taps, made.delays_s, pulse=made.pulse, warnings=made.warnings, **extras
        )
    except SounderError as error:
        raise SounderError(f"{path}: {error}") from None
    if taps and taps < len(made.delays_s):
        kept = strongest_taps(np.sum(np.abs(made.taps) ** 2, axis=(0, 1, 2)), taps)
        return replace(channel, H=made.taps[..., kept], delays_s=made.delays_s[kept])
    return channel


def _is_text(path: Path) -> bool:
    """Whether `path` is for the readers of text. `ArrayFile` refuses what is for neither."""
    if not path.is_file():
        return path.is_dir()
    if path.suffix.lower() in array_files.SUFFIXES:
        return False
    kind = kind_of(path)
    return kind is None or (is_touchstone(path) and kind.startswith("Touchstone"))


def _read_text(
    path: Path, trace: str | None, ports: tuple[Sequence[int] | None, Sequence[int] | None]
) -> Responses:
    if is_touchstone(path):
        return read_touchstone(path, *ports)
    return response_csv.read_response_csv(path, trace)


def _read_array(
    path: Path,
    variable: str | None,
    axes: str | None,
    tone_spacing_hz: float | None,
    extras: dict[str, Any],
) -> tuple[np.ndarray, Any, bool]:
    """The values (snapshot, rx, tx, last), the last axis if stated, and whether that is tones.

    Whatever else our own exports carry is added to `extras`.
    """
    arrays = ArrayFile(path)
    name = "H" if variable is None and "H" in arrays else None
    name = name or arrays.choose(
        variable, lambda array: sum(side > 1 for side in array.shape) > 1, "the channel"
    )
    version = arrays.beside(name, "format_version")
    if version is not None and np.any(version.real > CHANNEL_FORMAT):
        raise SounderError(f"{path} was written by a newer mimo-sounder; upgrade to read it")
    delays_s, frequencies_hz = (
        arrays.beside(name, "delays_s"),
        arrays.beside(name, "frequencies_hz"),
    )
    values = arrays.read(name)
    if axes is None:
        # Only a file that follows our own convention, names and all, states its axis order.
        labelled = delays_s is not None or frequencies_hz is not None or path.suffix == ".npz"
        if not (name.split("/")[-1] == "H" and labelled and values.ndim == 4):
            raise SounderError(
                f"{path} does not say what the axes of '{name}' {values.shape} are; give them in "
                "order, such as --axes snapshot,rx,tx,delay or --axes rx,tx,tone,snapshot"
            )
        are_tones = frequencies_hz is not None or tone_spacing_hz is not None
        if delays_s is not None and frequencies_hz is not None:
            raise SounderError(f"{path} has both delays_s and frequencies_hz; choose with --axes")
    else:
        values, are_tones = _ordered(values, axes, path)
    extras.update(_extras(arrays, name))
    return values, frequencies_hz if are_tones else delays_s, are_tones


def _ordered(values: np.ndarray, axes: str, path: Path) -> tuple[np.ndarray, bool]:
    """`values` as (snapshot, rx, tx, last), and whether the last axis is tones."""
    names = axes.lower().replace(",", " ").split()
    places = [(_AXES | _TONE_AXES).get(name, -1) for name in names]
    if -1 in places or len(set(places)) < len(places):
        raise SounderError(
            f"--axes takes each of snapshot, rx, tx and delay or tone once, not {axes!r}"
        )
    # MATLAB drops trailing axes of length 1.
    if path.suffix.lower() == ".mat":
        values = values.reshape(values.shape + (1,) * (len(names) - values.ndim))
    if len(names) != values.ndim:
        raise SounderError(f"--axes names {len(names)} axes, but {path} has shape {values.shape}")
    places += [place for place in range(4) if place not in places]
    values = values.reshape(values.shape + (1,) * (4 - values.ndim))
    return values.transpose(np.argsort(places)), any(name in _TONE_AXES for name in names)


def _extras(arrays: ArrayFile, name: str) -> dict[str, Any]:
    """The fields of `Channel` that stand beside the variable `name`."""

    def number(key: str) -> float | None:
        values = arrays.beside(name, key)
        usable = values is not None and values.size == 1 and np.isfinite(values).all()
        return float(values[0].real) if usable and values is not None else None

    per_tensor = ("snapshot", "times_s", "delay_origin_s", "error_db", "carrier_phase_rad")
    return {
        **{key: arrays.beside(name, key) for key in per_tensor},
        "tap_noise": abs(number("tap_noise") or 0.0) or None,
        "carrier_offset_hz": number("carrier_offset_hz") or 0.0,
        "absolute": bool(number("absolute")),
        "calibrated": bool(number("calibrated")),
    }
