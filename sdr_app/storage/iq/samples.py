"""Reading samples from wherever and however they lie, a stretch at a time."""

import os
import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from sdr_app import limits
from sdr_app.errors import SounderError
from sdr_app.storage.array_files import as_complex

# Small enough that a piece is still in cache when its channels are pulled apart.
_PIECE_BYTES = 1 << 19
_OTHER_NAMES = {
    "cf32": ("fc32", "complex64", "float", "float32", "gr_complex"),
    "cf64": ("fc64", "complex128", "double", "float64"),
    "ci16": ("sc16", "cs16", "int16", "short"),
    "ci32": ("sc32", "int32"),
    "ci8": ("sc8", "cs8", "int8"),
    "cu8": ("uint8",),
}


@dataclass(frozen=True)
class Datatype:
    """How one sample is stored: one `component`, or two if it is complex."""

    component: np.dtype
    is_complex: bool

    @classmethod
    def named(cls, name: object) -> "Datatype":
        """From a SigMF name such as `ci16_le`, or UHD's or NumPy's. Little-endian by default."""
        text = str(name).strip().lower()
        text = next((own for own, others in _OTHER_NAMES.items() if text in others), text)
        match = re.fullmatch(r"([cr])(f(?:16|32|64)|[iu](?:8|16|32))(?:_([lb])e)?", text)
        if not match:
            raise SounderError(
                f"unknown datatype {str(name)[:40]!r}; use a SigMF name such as cf32_le or ci16_le"
            )
        order = ">" if match[3] == "b" else "<"
        return cls(np.dtype(f"{order}{match[2][0]}{int(match[2][1:]) // 8}"), match[1] == "c")

    @property
    def name(self) -> str:
        size = self.component.itemsize
        order = "" if size == 1 else "_be" if self.component.str[0] == ">" else "_le"
        return f"{'c' if self.is_complex else 'r'}{self.component.kind}{8 * size}{order}"

    @property
    def size(self) -> int:
        return self.component.itemsize * (1 + self.is_complex)

    def decode(self, data: np.ndarray) -> np.ndarray:
        """Bytes as complex64 samples. An integer type's full scale becomes 1."""
        values = data.view(self.component)
        if values.dtype != np.float32:
            with np.errstate(all="ignore"):
                values = values.astype(np.float32)
        if self.component.kind != "f":
            values *= np.float32(0.5 ** (8 * self.component.itemsize - 1))
            if self.component.kind == "u":
                values -= 1
        return values.view(np.complex64) if self.is_complex else values.astype(np.complex64)


class Samples(Protocol):
    """`count` samples on each of `channels` channels."""

    channels: int
    count: int
    is_complex: bool

    def read_into(self, start: int, out: Sequence[np.ndarray]) -> None:
        """Fill one complex64 array per channel with the samples from `start` on."""


@dataclass(frozen=True)
class Extent:
    """`size` bytes of a file, from `offset` on."""

    path: Path
    offset: int
    size: int

    @classmethod
    def whole(cls, path: Path) -> "Extent":
        return cls(path, 0, path.stat().st_size)

    def part(self, offset: int, size: int) -> "Extent":
        """As much of a range within this extent as exists."""
        return Extent(self.path, self.offset + offset, max(min(size, self.size - offset), 0))


def checked_channels(channels: object) -> int:
    if type(channels) is not int or not 1 <= channels <= limits.MAX_ANTENNAS:
        raise SounderError(
            f"a recording has 1 to {limits.MAX_ANTENNAS} channels, not {str(channels)[:40]}; "
            "check the channel count"
        )
    return channels


class Interleaved:
    """Channels that alternate sample by sample, in `extents` laid end to end."""

    def __init__(self, extents: Sequence[Extent], datatype: Datatype, channels: int) -> None:
        self.extents, self.datatype, self.channels = extents, datatype, checked_channels(channels)
        self.is_complex = datatype.is_complex
        self._frame = datatype.size * channels
        self._starts = [0, *accumulate(extent.size // self._frame for extent in extents)]
        self.count = self._starts[-1]
        self.spare_bytes = sum(extent.size % self._frame for extent in extents)

    def read_into(self, start: int, out: Sequence[np.ndarray]) -> None:
        # Imported here, so that commands which read no samples do not wait for Numba.
        from sdr_app.storage.iq.interleaving import split_channels

        done, count = 0, len(out[0])
        piece = max(_PIECE_BYTES // self._frame, 1)
        buffer = np.empty(min(piece, count) * self._frame, np.uint8)
        while done < count:
            which = bisect_right(self._starts, start + done) - 1
            extent, stop = self.extents[which], min(count, self._starts[which + 1] - start)
            with extent.path.open("rb", buffering=0) as file:
                for at in range(done, stop, piece):
                    data = buffer[: min(piece, stop - at) * self._frame]
                    offset = extent.offset + (start + at - self._starts[which]) * self._frame
                    if os.preadv(file.fileno(), [data.data], offset) < len(data):
                        raise SounderError(f"{extent.path} shrank while it was read; try again")
                    frames = self.datatype.decode(data).reshape(-1, self.channels)
                    split_channels(frames, out, at)
            done = stop


class Stacked:
    """Several sources side by side, as long as the shortest."""

    def __init__(self, parts: Sequence[Samples]) -> None:
        self.parts = parts
        self.channels = checked_channels(sum(part.channels for part in parts))
        self.count = min(part.count for part in parts)
        self.is_complex = all(part.is_complex for part in parts)

    def read_into(self, start: int, out: Sequence[np.ndarray]) -> None:
        first = 0
        for part in self.parts:
            part.read_into(start, out[first : first + part.channels])
            first += part.channels


def sequential(extent: Extent, datatype: Datatype, channels: int) -> Stacked:
    """Whole channels one after another."""
    size = extent.size // checked_channels(channels)
    return Stacked(
        [Interleaved([extent.part(i * size, size)], datatype, 1) for i in range(channels)]
    )


class ArraySamples:
    """An array in memory or in an HDF5 file, with time along its longer axis."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self._time_first = array.shape[0] >= array.shape[1]
        self.count, self.channels = max(array.shape), checked_channels(min(array.shape))
        self.is_complex = array.dtype.kind == "c" or bool(array.dtype.names)

    def read_into(self, start: int, out: Sequence[np.ndarray]) -> None:
        times = slice(start, start + len(out[0]))
        values = as_complex(self._array[times].T if self._time_first else self._array[:, times])
        with np.errstate(all="ignore"):
            for row, channel in zip(out, values, strict=True):
                row[:] = channel


class Captures:
    """One antenna's captures, which are the rows or columns of an array, laid end to end."""

    def __init__(self, array: Any) -> None:
        self._array, self._length = array, max(array.shape)
        self._time_first = array.shape[0] >= array.shape[1]
        self.count, self.channels = int(array.size), 1
        self.is_complex = array.dtype.kind == "c" or bool(array.dtype.names)

    def read_into(self, start: int, out: Sequence[np.ndarray]) -> None:
        done = 0
        while done < len(out[0]):
            capture, at = divmod(start + done, self._length)
            times = slice(at, at + len(out[0]) - done)
            values = as_complex(
                self._array[(times, capture) if self._time_first else (capture, times)]
            )
            with np.errstate(all="ignore"):
                out[0][done : done + len(values)] = values
            done += len(values)
