"""Writing one location's HDF5 file. docs/campaign-format.md is its specification."""

import io
import json
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sdr_app import limits
from sdr_app.analysis.location import Analysis
from sdr_app.errors import SounderError
from sdr_app.records.delay_grid import DelayGrid
from sdr_app.records.header import Ending, Header
from sdr_app.records.period_table import BLOCK_ROWS, row_blocks, table_of
from sdr_app.records.periods import Batch, Reason, period_dtype
from sdr_app.storage import files
from sdr_app.storage.campaign.location_file import FORMAT, FORMAT_VERSION
from sdr_app.storage.campaign.seal import SEAL_BYTES, seal

_CHUNK_BYTES = 1 << 18
_ROWS_IN_MEMORY_BYTES = 1 << 18
_METADATA_CACHE_BYTES = 1 << 18
_TAP_TYPE = h5py.h5t.py_create(np.dtype(np.complex64))


class _QuietFile(io.FileIO):
    """Remembers a failed write instead of raising it.

    The HDF5 library cannot close a file after an error, and may crash the process trying.
    """

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        try:
            while len(rest):
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return memoryview(data).nbytes

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return size or 0


class LocationWriter:
    """Builds a location's file under a hidden name, as its batches arrive.

    Neither tensors nor rows stay in memory.

    Attributes:
        header: its `shape` has the widest delay window so far.
    """

    def __init__(self, folder: Path, header: Header) -> None:
        self.header = header
        self._partial = files.partial_path(folder)
        self._raw = _QuietFile(self._partial, "w+")
        self._file = h5py.File(self._raw, "w", rdcc_nbytes=0, userblock_size=SEAL_BYTES)
        _bound_metadata_cache(self._file)
        self._first_shape = header.shape
        self.taps = self._file.create_dataset(
            "H",
            (0, *header.shape),
            np.complex64,
            maxshape=(None, *header.shape[:2], limits.MAX_WINDOW_TAPS),
            chunks=(max(_CHUNK_BYTES // (8 * int(np.prod(header.shape))), 1), *header.shape),
        )
        self._dtype = period_dtype(header.shape[0])
        self._rows = tempfile.SpooledTemporaryFile(  # noqa: SIM115  (`discard` closes it)
            _ROWS_IN_MEMORY_BYTES, dir=str(folder), prefix=".", suffix=".partial"
        )
        self._count = 0

    def append(self, batch: Batch) -> None:
        """Add periods. If their window is wider than before, earlier tensors end in zeros."""
        _, receivers, transmitters, width = batch.taps.shape
        if (receivers, transmitters) != self._first_shape[:2] or width < self._first_shape[2]:
            raise SounderError("the message does not fit the location that it continues")
        if width > self.header.shape[2]:
            shape = (receivers, transmitters, width)
            self.header = self.header.model_copy(update={"shape": shape})
        start, self._count = self._count, self._count + len(batch.rows)
        self._write_taps(start, np.ascontiguousarray(batch.taps, np.complex64))
        self._write_rows(start, batch.rows)
        self._check()

    def _write_taps(self, start: int, taps: np.ndarray) -> None:
        # Resizing and slicing through h5py's high level would cost as much again as the write.
        self.taps.id.set_extent((self._count, *self.header.shape))
        space = self.taps.id.get_space()
        space.select_hyperslab((start, 0, 0, 0), taps.shape)
        self.taps.id.write(h5py.h5s.create_simple(taps.shape), space, taps, _TAP_TYPE)

    def _write_rows(self, start: int, rows: np.ndarray) -> None:
        self._rows.seek(start * self._dtype.itemsize)
        self._rows.write(rows.tobytes())

    def _read_rows(self, start: int, stop: int) -> np.ndarray:
        self._rows.seek(start * self._dtype.itemsize)
        data = self._rows.read((stop - start) * self._dtype.itemsize)
        return np.frombuffer(bytearray(data), self._dtype)

    def settle(self, ending: Ending) -> Any:
        """All rows, with those that `ending` revokes marked. Their tensors stay in the file.

        A long location's rows are a `PeriodTable`, which can be read until `discard`.
        """
        for reason, first, stop in ending.revoked:
            for start in range(first, min(stop, self._count), BLOCK_ROWS):
                rows = self._read_rows(start, min(start + BLOCK_ROWS, stop))
                rows["reason"] = reason
                self._write_rows(start, rows)
        self._check()
        return table_of(self._count, self._read_rows)

    def write_analysis(self, analysis: Analysis) -> None:
        """Store an analysis, in place of any earlier one."""
        file, result = self._file, analysis.result
        for name in set(file) - {"H"}:
            del file[name]
        self._write_json("result", json.dumps(result, allow_nan=False))
        groups: dict[str, dict[str, Any]] = {
            "capacity": result["capacity"],
            "curves": analysis.curves,
            **{f"models/{name}": model.arrays() for name, model in analysis.models.items()},
        }
        for group_name, arrays in groups.items():
            group = file.create_group(group_name)
            for name, values in arrays.items():
                group[name] = values

    def publish(self, path: Path, header: Header, ending: Ending) -> None:
        """Complete the file, which has its analysis by now, and give it its name."""
        self._file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            software_version=header.software_version,
            seed=header.settings.analysis.seed,
        )
        self._write_json("header", header.model_dump_json())
        self._write_json("ending", ending.model_dump_json())
        self._write_json("config", header.settings.model_dump_json())
        self._write_periods(header)
        self._file.close()
        self._raw.close()
        self._check()
        seal(self._partial)
        files.publish(self._partial, path)

    def _write_json(self, name: str, text: str) -> None:
        # Of fixed length, so that it can be read from a damaged file: the library can hang on
        # damage to the heap that holds strings of variable length.
        data = text.encode()
        self._file[name] = np.array(data, h5py.string_dtype("utf-8", len(data)))

    def _write_periods(self, header: Header) -> None:
        columns = {
            name: self._file.create_dataset(
                f"periods/{name}", (self._count, *self._dtype[name].shape), self._dtype[name].base
            )
            for name in self._dtype.names or ()
        }
        first_accepted, at = np.zeros(0, self._dtype), 0
        for rows in row_blocks(table_of(self._count, self._read_rows)):
            for name, column in columns.items():
                column[at : at + len(rows)] = rows[name]
            if not len(first_accepted):
                first_accepted = rows[rows["reason"] == Reason.ACCEPTED][:1]
            at += len(rows)
        self._file["delays_s"] = DelayGrid.of(header, first_accepted).delays_s

    def discard(self) -> None:
        """Drop the partial file; harmless after `publish`."""
        self._file.close()
        self._raw.close()
        with suppress(OSError):  # On a full disk, closing repeats the write that failed.
            self._rows.close()
        self._partial.unlink(missing_ok=True)

    def _check(self) -> None:
        if self._raw.error:
            raise self._raw.error


def _bound_metadata_cache(file: h5py.File) -> None:
    """The index of `H` grows with it, and by default tens of megabytes of it stay in memory."""
    cache = file.id.get_mdc_config()
    cache.set_initial_size = True
    cache.initial_size = cache.min_size = cache.max_size = _METADATA_CACHE_BYTES
    file.id.set_mdc_config(cache)
