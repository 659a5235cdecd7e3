"""One location's HDF5 file. docs/campaign-format.md is its specification."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sdr_app.analysis.location import Analysis
from sdr_app.config.validation import validate
from sdr_app.errors import SounderError
from sdr_app.models import ChannelModel, model_class
from sdr_app.records.accepted import accepted_channel
from sdr_app.records.channel import Channel
from sdr_app.records.delay_grid import DelayGrid
from sdr_app.records.header import Ending, Header
from sdr_app.records.periods import Batch, Reason, period_dtype, rows_from
from sdr_app.records.warnings import format_1_code
from sdr_app.storage import files
from sdr_app.storage.array_files import readable
from sdr_app.storage.campaign.takes import Take

FORMAT = "mimo-sounder location"
FORMAT_VERSION = 2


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


class AcceptedTaps:
    """The accepted rows of a stored `H`, read only when sliced."""

    def __init__(self, dataset: h5py.Dataset, rows: np.ndarray) -> None:
        self._dataset, self._rows = dataset, rows
        self.shape = (len(rows), *dataset.shape[1:])

    def __getitem__(self, part: slice) -> np.ndarray:
        rows = self._rows[part]
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        pieces = [self._dataset[run[0] : run[-1] + 1] for run in runs]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def channel_of(
    header: Header, ending: Ending, rows: np.ndarray, taps: h5py.Dataset
) -> Channel | None:
    """The accepted tensors as a channel that reads from `taps`; None if there are none."""
    accepted = np.flatnonzero(rows["reason"] == Reason.ACCEPTED)
    if not len(accepted):
        return None
    return accepted_channel(header, ending, rows[accepted], AcceptedTaps(taps, accepted))


class LocationWriter:
    """Builds a location's file under a hidden name, as its batches arrive."""

    def __init__(self, folder: Path, header: Header) -> None:
        self.header = header
        self._partial = files.partial_path(folder)
        self._raw = _QuietFile(self._partial, "w+")
        self._file = h5py.File(self._raw, "w", rdcc_nbytes=0)
        per_chunk = max((1 << 18) // (8 * int(np.prod(header.shape))), 1)
        self.taps = self._file.create_dataset(
            "H",
            (0, *header.shape),
            np.complex64,
            maxshape=(None, *header.shape),
            chunks=(per_chunk, *header.shape),
        )
        self._rows = [np.zeros(0, period_dtype(header.shape[0]))]
        self._count = 0

    def append(self, batch: Batch) -> None:
        start, self._count = self._count, self._count + len(batch.rows)
        self.taps.resize(self._count, axis=0)
        self.taps[start:] = batch.taps
        # A view would keep the whole message in memory, tensors and all.
        self._rows.append(batch.rows.copy())
        self._check()

    def settle(self, ending: Ending) -> np.ndarray:
        """All rows, with those that `ending` revokes marked. Their tensors stay in the file."""
        rows = np.concatenate(self._rows)
        self._rows = [rows]
        for reason, first, stop in ending.revoked:
            rows["reason"][first:stop] = reason
        self._check()
        return rows

    def publish(self, path: Path, header: Header, ending: Ending, analysis: Analysis) -> None:
        """Complete the file and give it its name."""
        file, rows, result = self._file, self._rows[0], analysis.result
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            software_version=header.software_version,
            seed=result["settings"]["seed"],
        )
        file["header"] = header.model_dump_json()
        file["ending"] = ending.model_dump_json()
        file["config"] = header.settings.model_dump_json()
        file["result"] = json.dumps(result)
        file["delays_s"] = DelayGrid.of(header, rows).delays_s
        groups: dict[str, dict[str, Any]] = {
            "periods": {name: rows[name] for name in rows.dtype.names or ()},
            "capacity": result["capacity"],
            "curves": analysis.curves,
            **{f"models/{name}": model.arrays() for name, model in analysis.models.items()},
        }
        for group_name, arrays in groups.items():
            group = file.create_group(group_name)
            for name, values in arrays.items():
                group[name] = values
        file.close()
        self._raw.close()
        self._check()
        files.publish(self._partial, path)

    def discard(self) -> None:
        """Drop the partial file; harmless after `publish`."""
        self._file.close()
        self._raw.close()
        self._partial.unlink(missing_ok=True)

    def _check(self) -> None:
        if self._raw.error:
            raise self._raw.error


def is_location_file(path: Path) -> bool:
    if not path.is_file() or not h5py.is_hdf5(path):
        return False
    with readable(path), h5py.File(path, "r", locking=False) as file:
        return str(file.attrs.get("format")) == FORMAT


def labels_of(header: Header) -> dict[str, Any]:
    """The keys of a result that describe the place, and that the user may edit."""
    keys = {"name", "note", "position", "tx_position", "distance_m", "los"}
    return header.model_dump(mode="json", include=keys)


@dataclass(frozen=True)
class StoredLocation:
    """A finished location. The small parts are in memory; the rest is read when asked for.

    Attributes:
        take: its place among the location's takes; known only from a campaign's listing.
        route_edited: its track or transmitter was given after the stored analysis was made.
    """

    path: Path
    header: Header
    ending: Ending
    result: dict[str, Any]
    take: Take | None = None
    route_edited: bool = False

    @classmethod
    def load(cls, path: Path) -> "StoredLocation":
        with readable(path), h5py.File(path, "r", locking=False) as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise SounderError(f"{path} is not a location file; move it out of the campaign")
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise SounderError(
                    f"{path} was written by a newer mimo-sounder; upgrade to read it"
                )
            header, ending, result = (
                json.loads(file[key][()]) for key in ("header", "ending", "result")
            )
            result.setdefault("warning_codes", [format_1_code(text) for text in result["warnings"]])
        return cls(
            path, validate(Header, header, str(path)), validate(Ending, ending, str(path)), result
        )

    def labelled(self, result: dict[str, Any]) -> dict[str, Any]:
        """A `result` of this location, with its present labels and its take."""
        return result | labels_of(self.header) | ({"take": asdict(self.take)} if self.take else {})

    @contextmanager
    def opened(self) -> Iterator[tuple[np.ndarray, Channel | None]]:
        """Every period's row, and the accepted tensors, which can be read within the block."""
        with h5py.File(self.path, "r", locking=False) as file:
            with readable(self.path):
                rows = rows_from(file["periods"], file.attrs["format_version"], self.header.shape)
            yield rows, channel_of(self.header, self.ending, rows, file["H"])

    def _group(self, name: str) -> dict[str, np.ndarray]:
        with readable(self.path), h5py.File(self.path, "r", locking=False) as file:
            return {key: dataset[()] for key, dataset in file[name].items()}

    def model(self, name: str) -> ChannelModel:
        """A stored fit."""
        kind = model_class(name)
        if name not in self.result["parameters"]:
            raise SounderError(f"{self.header.name} has no usable tensors, so no model was fitted")
        return kind(**self._group(f"models/{name}"))

    def analysis(self) -> Analysis:
        """The analysis as it was stored."""
        models = {name: self.model(name) for name in self.result["parameters"]}
        return Analysis(self.result, models, self._group("curves"))
