"""Recognising a recording's format, and opening the headerless and array ones."""

import re
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from sdr_app import limits
from sdr_app.errors import SounderError
from sdr_app.storage import array_files
from sdr_app.storage.iq.gnuradio_meta import header_path, open_gnuradio_meta
from sdr_app.storage.iq.recording import ReadOptions, Recording, Stretch, cut_short, side_by_side
from sdr_app.storage.iq.samples import (
    ArraySamples,
    Captures,
    Datatype,
    Extent,
    Interleaved,
    Samples,
    sequential,
)
from sdr_app.storage.iq.sigmf_reader import ARCHIVES, COLLECTION, DATA, META, open_sigmf

_FEWEST_SAMPLES = 16
# How UHD's recorders name one file per channel: NAME_ch0.dat, ch0_NAME.dat and NAME.00.dat.
_CHANNEL_FILES = (
    r"(?P<before>(?P<name>.+)[_.-]ch)(?P<number>\d+)(?P<after>\.\w+|)",
    r"(?P<before>ch)(?P<number>\d+)(?P<after>_(?P<name>.+?)(\.\w+)?)",
    r"(?P<before>(?P<name>.+)\.)(?P<number>\d\d)(?P<after>\.\w+)",
)


def resolve(path: Path, reading: ReadOptions) -> Path:
    """The one file that stands for the recording that `path` belongs to."""
    if path.suffix == ".hdr" and path.with_suffix("").is_file():
        path = path.with_suffix("")
    if path.suffix == DATA and (path.with_suffix(META).is_file() or not reading.datatype):
        return path.with_suffix(META)
    if path.is_file():
        group = None if _is_described(path) else _channel_files(path, reading)
        return group[1][0] if group else path
    for suffix in (COLLECTION, META, *ARCHIVES):
        if path.name and path.with_name(path.name + suffix).is_file():
            return path.with_name(path.name + suffix)
    if path.suffix == META and path.with_suffix(DATA).is_file():
        return path
    raise SounderError(f"there is no recording {path}; check the path")


def expand(paths: list[Path], reading: ReadOptions) -> list[Path]:
    """Each recording once. A folder stands for the SigMF recordings in it."""
    found: list[Path] = []
    for path in paths:
        if not path.is_dir():
            found.append(resolve(path, reading))
            continue
        folder = path / "recordings" if (path / "recordings").is_dir() else path
        inside = sorted(
            (p for p in folder.iterdir() if p.name.endswith((COLLECTION, META, *ARCHIVES))),
            key=lambda p: p.stem,
        )
        if not inside:
            raise SounderError(f"{path} holds no SigMF recording; name the files themselves")
        found += inside
    # A collection's members are its channels, not locations of their own.
    members = {
        part.path.resolve()
        for path in found
        if path.suffix == COLLECTION
        for part in open_sigmf(path, reading).keep_alive
    }
    unique = {path.resolve(): path for path in found}
    return [path for key, path in unique.items() if key not in members]


def open_recording(path: Path, reading: ReadOptions) -> Recording:
    """Open any supported recording. Nothing but headers is read."""
    path = resolve(path, reading)
    if path.name.endswith((META, COLLECTION, *ARCHIVES)):
        recording = open_sigmf(path, reading)
    elif path.suffix.lower() in array_files.SUFFIXES:
        recording = _open_array(path, reading)
    elif group := _channel_files(path, reading):
        each = replace(reading, channels=1)
        parts = [_open_binary(part, each, "ci16_le") for part in group[1]]
        recording = side_by_side(group[0], path, parts)
    else:
        recording = _open_binary(path, reading, "ci16_le" if path.stem == "usrp_samples" else None)
    recording.swap_iq = reading.swap_iq
    return recording


def is_raw(path: Path) -> bool:
    """Whether a file holds bare samples, with nothing that says how to read them."""
    path = resolve(path, ReadOptions(channels=1))
    return not (_is_described(path) or header_path(path))


def _is_described(path: Path) -> bool:
    return path.name.lower().endswith((META, COLLECTION, *ARCHIVES, *array_files.SUFFIXES))


def _channel_files(path: Path, reading: ReadOptions) -> tuple[str, list[Path]] | None:
    """The recording's name and its files, if `path` is one of a set numbered from 0."""
    match = next(filter(None, (re.fullmatch(each, path.name) for each in _CHANNEL_FILES)), None)
    if not match or reading.layout or reading.channels == 1:
        return None
    digits = 2 if match["before"].endswith(".") else 1
    names = (
        f"{match['before']}{n:0{digits}d}{match['after']}" for n in range(limits.MAX_ANTENNAS + 1)
    )
    candidates = [path.with_name(name) for name in names]
    parts = list(takewhile(Path.is_file, candidates[:-1]))
    part, later = candidates[len(parts)], candidates[len(parts) + 1 :]
    if path not in parts or (reading.channels or 0) > len(parts) or any(map(Path.is_file, later)):
        raise SounderError(
            f"{path.name} is named like one channel of a set, but {part.name} is missing; put it "
            "beside the others, or give --layout interleaved if this file holds all channels"
        )
    return (match["name"], parts) if reading.channels in (None, len(parts)) else None


def _open_binary(path: Path, reading: ReadOptions, usual_datatype: str | None) -> Recording:
    if headers := header_path(path):
        return open_gnuradio_meta(path, headers, reading)
    datatype_name = reading.datatype or usual_datatype
    channels = reading.channels or (1 if usual_datatype else None)
    if not (datatype_name and channels):
        missing = [
            flag
            for flag, value in (
                ("--datatype", datatype_name),
                ("--channels", channels),
                ("--sample-rate", reading.sample_rate_hz),
            )
            if not value
        ]
        raise SounderError(
            f"{path} has no metadata, so it needs {' and '.join(missing)}. GNU Radio's file sink "
            "usually writes cf32_le, and UHD's recorders ci16_le"
        )
    datatype, whole = Datatype.named(datatype_name), Extent.whole(path)
    spare = whole.size % (datatype.size * channels)
    samples: Samples = Interleaved([whole], datatype, channels)
    if reading.layout == "sequential":
        if spare:
            raise SounderError(
                f"{path} does not divide into {channels} whole channels; if it is cut short, "
                "where each channel starts is unknown, so copy it again"
            )
        samples = sequential(whole, datatype, channels)
    warnings = [cut_short(path.name)] if spare else []
    return Recording(
        path.stem, path, samples, sample_rate_hz=reading.sample_rate_hz, warnings=warnings
    )


def _open_array(path: Path, reading: ReadOptions) -> Recording:
    arrays = array_files.ArrayFile(path)
    # A short array is the samples only if no long one lies beside it.
    least = min(max(arrays.largest, _FEWEST_SAMPLES), 257)
    name = arrays.choose(reading.variable, lambda array: array.size >= least, "the samples")
    array = arrays.on_disk(name)
    if not 1 <= array.ndim <= 2:
        raise SounderError(
            f"{path}: '{name}' has shape {arrays.shape(name)}, but samples are (channels, samples) "
            "or the reverse; for channel taps use `sounder analyze`"
        )
    samples: Samples
    stretches, rows = [Stretch(0)], min(array.shape) if array.ndim == 2 else 1
    if reading.channels == 1 and rows > 1:
        samples = Captures(array)
        stretches = [Stretch(row * max(array.shape)) for row in range(rows)]
    elif reading.channels not in (None, rows):
        raise SounderError(
            f"{path}: '{name}' has shape {arrays.shape(name)}, which is not {reading.channels} "
            "channels; leave out --channels, or give --channels 1 for one antenna's captures"
        )
    elif isinstance(array, np.memmap) and array.dtype.kind == "c" and array.dtype.itemsize <= 16:
        # Plain reads, not the mapping, so that a long file does not count as memory in use.
        shape = (array.shape[::-1] if np.isfortran(array) else array.shape) + (1,) * (
            2 - array.ndim
        )
        component = np.dtype(f"{array.dtype.str[0]}f{array.dtype.itemsize // 2}")
        extent, datatype = Extent(path, array.offset, array.nbytes), Datatype(component, True)
        time_first = shape[0] >= shape[1]
        samples = (
            Interleaved([extent], datatype, shape[1])
            if time_first
            else sequential(extent, datatype, shape[0])
        )
    else:
        samples = ArraySamples(array if array.ndim == 2 else arrays.read(name)[None])
    stored = arrays.beside(name, "sample_rate_hz", "sample_rate", "samp_rate", "fs", "Fs")
    rate_hz = float(stored[0].real) if stored is not None and stored.size == 1 else None
    return Recording(
        path.stem,
        path,
        samples,
        stretches,
        sample_rate_hz=reading.sample_rate_hz or rate_hz,
        keep_alive=arrays,
    )
