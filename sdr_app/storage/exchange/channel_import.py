"""Reading channels that were measured with anything, as taps or as tones."""

from pathlib import Path

import numpy as np

from sdr_app.analysis.tones import tones_to_taps
from sdr_app.errors import SounderError
from sdr_app.records.channel import Channel, checked_tensors
from sdr_app.storage.array_files import ArrayFile

CHANNEL_FORMAT = 1
_AXES = {"snapshot": 0, "snapshots": 0, "time": 0, "rx": 1, "tx": 2}
_AXES |= dict.fromkeys(("delay", "tap", "taps"), 3)
_TONE_AXES = dict.fromkeys(("tone", "tones", "frequency", "subcarrier"), 3)


def read_channel_file(
    path: Path,
    *,
    variable: str | None = None,
    axes: str | None = None,
    tap_spacing_s: float | None = None,
    tone_spacing_hz: float | None = None,
    align: bool = True,
    taps: int = 32,
) -> Channel:
    """A channel from npz, npy, MATLAB or HDF5. docs/analysis.md gives the rules.

    Args:
        axes: the array's axes in order, such as "rx,tx,tone,snapshot".
        align: for tones, match each snapshot's timing to the others'.
        taps: for tones, how many taps to fit.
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
    try:
        if not are_tones:
            if tap_spacing_s:
                delays_s = np.arange(values.shape[3]) * tap_spacing_s
            return _with_extras(arrays, name, values, delays_s)
        if tone_spacing_hz:
            frequencies_hz = np.arange(values.shape[3]) * tone_spacing_hz
        if frequencies_hz is None:
            raise SounderError("tones need their frequencies; add frequencies_hz or --tone-spacing")
        checked_tensors(np.nan_to_num(values, posinf=0, neginf=0))
        return _with_extras(arrays, name, *tones_to_taps(values, frequencies_hz.real, taps, align))
    except SounderError as error:
        raise SounderError(f"{path}: {error}") from None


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


def _with_extras(
    arrays: ArrayFile, name: str, taps: np.ndarray, delays_s: np.ndarray | None
) -> Channel:
    """The channel, with whatever else our own exports carry."""

    def number(key: str) -> float | None:
        values = arrays.beside(name, key)
        usable = values is not None and values.size == 1 and np.isfinite(values).all()
        return float(values[0].real) if usable and values is not None else None

    return Channel(
        taps,
        delays_s,
        name=arrays.path.stem,
        snapshot=arrays.beside(name, "snapshot"),
        times_s=arrays.beside(name, "times_s"),
        delay_origin_s=arrays.beside(name, "delay_origin_s"),
        error_db=arrays.beside(name, "error_db"),
        carrier_phase_rad=arrays.beside(name, "carrier_phase_rad"),
        tap_noise=abs(number("tap_noise") or 0.0) or None,
        carrier_offset_hz=number("carrier_offset_hz") or 0.0,
        absolute=bool(number("absolute")),
        calibrated=bool(number("calibrated")),
    )
