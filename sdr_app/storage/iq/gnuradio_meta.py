"""Reading what GNU Radio's file meta sink writes, without needing GNU Radio."""

import math
import struct
from fractions import Fraction
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

from sdr_app.config.schema import exact
from sdr_app.errors import SounderError
from sdr_app.records.warnings import ResultWarning
from sdr_app.storage.iq.recording import ReadOptions, Recording, Stretch, cut_short
from sdr_app.storage.iq.samples import Datatype, Extent, Interleaved

_HEADER_BYTES = 149
_COMPONENTS = {0: "i8", 1: "i16", 2: "i32", 5: "f32", 6: "f64"}
# Type codes of serialised polymorphic types (PMT).
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL, _PAIR, _DICT, _TUPLE = 0x02, 0x07, 0x09, 0x0C


def _unpack(stream: BinaryIO, layout: str) -> Any:
    return struct.unpack(layout, stream.read(struct.calcsize(layout)))[0]


def _value(stream: BinaryIO, depth: int = 0) -> Any:
    kind = _unpack(stream, "B")
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    if kind in _NUMBERS:
        return _unpack(stream, _NUMBERS[kind])
    if kind == _SYMBOL:
        return stream.read(_unpack(stream, ">H")).decode("latin-1")
    if kind in (_PAIR, _DICT, _TUPLE) and depth < 64:
        count = _unpack(stream, ">I") if kind == _TUPLE else 2
        return tuple(_value(stream, depth + 1) for _ in range(count))
    raise ValueError(f"unexpected PMT type {kind}")


def _dictionary(data: bytes) -> dict[str, Any]:
    """A dictionary is serialised as a linked list of (key, value) pairs."""
    entries, node = {}, _value(BytesIO(data))
    while node is not None:
        (key, value), node = node
        entries[key] = value
    return entries


def header_path(path: Path) -> Path | None:
    """The file that holds this recording's headers: itself, a `.hdr` beside it, or none."""
    for candidate in (path.with_name(path.name + ".hdr"), path):
        if candidate.is_file():
            with candidate.open("rb") as file:
                head = file.read(_HEADER_BYTES)
            if head[:3] in (b"\x07\x07\x02", b"\x09\x07\x02") and b"strt" in head:
                return candidate
    return None


def open_gnuradio_meta(path: Path, headers: Path, reading: ReadOptions) -> Recording:
    """Open a recording; a stretch ends wherever `rx_time` jumps or `rx_freq` changes."""
    try:
        return _open(path, headers, reading)
    except SounderError:
        raise
    except (struct.error, ValueError, TypeError, KeyError, OverflowError) as error:
        raise SounderError(
            f"{headers} has a damaged GNU Radio header ({error}); copy or record it again"
        ) from None


def _open(path: Path, headers: Path, reading: ReadOptions) -> Recording:
    whole, inline = Extent.whole(path), headers == path
    extents: list[Extent] = []
    stretches: list[Stretch] = []
    position = data_position = count = 0
    carrier_hz: float | None = None
    warnings = []
    with headers.open("rb") as file:
        while len(head := file.read(_HEADER_BYTES)) == _HEADER_BYTES:
            header = _dictionary(head)
            length, size = int(header["strt"]), int(header["bytes"])
            if not _HEADER_BYTES <= length < 1 << 24 or size < 0:
                raise ValueError("impossible lengths")
            carrier_hz = _carrier_hz(file.read(length - _HEADER_BYTES)) or carrier_hz
            if not extents:
                first = header
                component = _COMPONENTS[header["type"]]
                datatype = Datatype.named(
                    reading.datatype or ("c" if header["cplx"] else "r") + component
                )
                channels = reading.channels or int(header["size"]) // datatype.size
                rate_hz = reading.sample_rate_hz or float(header["rx_rate"])
                if not 1 <= rate_hz < math.inf:
                    raise SounderError(f"{headers} gives no sample rate; add --sample-rate")
            elif header["rx_rate"] != first["rx_rate"] and count:
                raise SounderError(f"the sample rate changes within {path}; split it there")
            position += length
            start = position if inline else data_position
            following = position + size if inline else position
            file.seek(min(following, 1 << 62))
            if size == 0 and not file.read(_HEADER_BYTES).startswith(head[:3]):
                # The recorder was killed before it could fill in the last segment's length.
                size = following = whole.size
                warnings += [cut_short(path.name)] if start < whole.size else []
            elif start + size > whole.size:
                warnings.append(cut_short(path.name))
            file.seek(min(following, 1 << 62))
            position, data_position = following, start + size
            extents.append(whole.part(start, size))
            seconds, fraction = header["rx_time"]
            time_s = int(seconds) + Fraction(round(float(fraction) * 1e12), 10**12)
            last = stretches[-1] if stretches else None
            due_s = (
                last.time_s + (count - last.start) / exact(rate_hz)
                if last and last.time_s is not None
                else None
            )
            retuned = last and last.carrier_hz not in (None, carrier_hz)
            if retuned or due_s is None or abs(time_s - due_s) * rate_hz > 0.5:
                stretches.append(Stretch(count, time_s, True, carrier_hz))
            count += Interleaved(extents[-1:], datatype, channels).count
    if not extents:
        raise ValueError("it ends within its first header")
    if head:
        warnings.append(cut_short(headers.name))
    samples = Interleaved(extents, datatype, channels)
    recording = Recording(path.stem, path, samples, stretches, rate_hz, carrier_hz, warnings[:1])
    if gaps := [gap for gap in recording.gaps_samples() if gap]:
        recording.warnings.append(
            ResultWarning(
                "overflow",
                f"lost samples: rx_time shows {len(gaps)} gap(s) of {sum(gaps):,} samples in all, "
                "as after an overflow; no period spans a gap",
            )
        )
    recording.settle_carrier(reading.carrier_hz)
    return recording


def _carrier_hz(extras: bytes) -> float | None:
    # The extras may hold any tag at all, and only this one matters.
    at = extras.find(b"rx_freq\x04")
    value = struct.unpack(">d", extras[at + 8 : at + 16].ljust(8, b"\0"))[0] if at >= 0 else 0.0
    return value if 0 < value < math.inf else None
