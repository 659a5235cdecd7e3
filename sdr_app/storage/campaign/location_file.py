"""Reading one location's HDF5 file. docs/campaign-format.md is its specification."""

import json
import shlex
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sdr_app.analysis.location import Analysis
from sdr_app.config.validation import validate
from sdr_app.errors import SounderError
from sdr_app.models import ChannelModel, model_class
from sdr_app.records import columns
from sdr_app.records.accepted import accepted_channel
from sdr_app.records.channel import PER_TENSOR, Channel
from sdr_app.records.header import Ending, Header
from sdr_app.records.period_table import row_blocks, table_of
from sdr_app.records.periods import Reason, rows_from
from sdr_app.records.warnings import format_1_code
from sdr_app.storage.array_files import readable
from sdr_app.storage.campaign.seal import is_intact, is_sealed
from sdr_app.storage.campaign.takes import Take
from sdr_app.storage.files import describe_error

FORMAT = "mimo-sounder location"
FORMAT_VERSION = 2
# Checking a larger file would keep a receiver from starting at once.
_QUICK_BYTES = 32 << 20


class DamagedError(SounderError):
    """A stored file is not what was written. The message gives the cure too."""

    def __init__(self, path: Path, cause: str) -> None:
        folder = path.parent.parent if path.parent.name == "locations" else "CAMPAIGN"
        super().__init__(
            f"{path} is damaged ({cause}), and is left out; put back a good copy, or make it "
            f"again from its IQ with `sounder recover {shlex.quote(str(folder))} --rebuild`"
        )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Libraries raise almost anything on a damaged file."""
    try:
        yield
    except (SounderError, MemoryError):
        raise
    except PermissionError as error:
        raise SounderError(describe_error(error)) from None
    except Exception as error:
        raise DamagedError(path, f"it cannot be read: {error}") from None


class AcceptedTaps:
    """The accepted rows of a stored `H`, read only when indexed."""

    def __init__(self, dataset: h5py.Dataset, rows: Any) -> None:
        self._dataset, self._rows = dataset, rows
        self.shape = (len(rows), *dataset.shape[1:])
        self._dtype, self._hdf5_type = dataset.dtype, h5py.h5t.py_create(dataset.dtype)

    def __getitem__(self, part: slice) -> np.ndarray:
        return self.at(part)

    def at(self, index: slice | np.ndarray) -> np.ndarray:
        rows = self._rows[index].astype(np.int64)
        tensors = np.empty((len(rows), *self.shape[1:]), self._dtype)
        for first, stop in pairwise([*np.flatnonzero(np.diff(rows, prepend=-2) != 1), len(rows)]):
            self._read(int(rows[first]), tensors[first:stop])
        return tensors

    def _read(self, row: int, into: np.ndarray) -> None:
        # Slicing the dataset costs several times as much for one tensor, and a copy for many.
        space = self._dataset.id.get_space()
        space.select_hyperslab((row, 0, 0, 0), into.shape)
        self._dataset.id.read(h5py.h5s.create_simple(into.shape), space, into, self._hdf5_type)


def channel_of(
    header: Header, ending: Ending, rows: Any, taps: h5py.Dataset, stays_on_disk: bool = False
) -> Channel | None:
    """The accepted tensors as a channel that reads from `taps`; None if there are none.

    With `stays_on_disk`, a long location's times, origins and phases are `PeriodTable`s, and
    are not held in memory either. `evaluate` takes such a channel.
    """
    rows = columns.remembering(rows)
    is_accepted = columns.mapped(lambda part: part["reason"] == Reason.ACCEPTED, rows)
    kept = columns.selected(rows, is_accepted)
    if not len(kept):
        return None
    accepted = columns.selected(columns.indices_like(rows), is_accepted)
    if stays_on_disk:
        tensors = AcceptedTaps(taps, columns.remembering(accepted))
        return accepted_channel(header, ending, columns.remembering(kept), tensors)
    channel = accepted_channel(header, ending, kept, AcceptedTaps(taps, accepted[:]))
    return replace(channel, **{name: _whole(getattr(channel, name)) for name in PER_TENSOR})


def _whole(column: Any) -> Any:
    """As an array of its own, and not as a view that keeps all the rows in memory."""
    return np.concatenate([np.array(part) for part in row_blocks(column)])


def is_location_file(path: Path) -> bool:
    if not path.is_file():
        return False
    with _reading(path):
        if is_sealed(path):
            return True
    if not h5py.is_hdf5(path):
        return False
    with readable(path), h5py.File(path, "r", locking=False) as file:
        return str(file.attrs.get("format")) == FORMAT


def surviving_header(path: Path) -> Header | None:
    """A damaged file's header, if that part of it can still be read."""
    with suppress(SounderError), _reading(path), h5py.File(path, "r", locking=False) as file:
        return _header(file, path)
    return None


def _header(file: h5py.File, path: Path) -> Header:
    header = validate(Header, json.loads(file["header"][()]), str(path))
    return header.under(json.loads(file["config"][()]))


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
    def load(cls, path: Path, thorough: bool = True) -> "StoredLocation":
        """Read a file, and check it for damage: a large one only if `thorough`."""
        if not path.exists():
            raise SounderError(f"{path} does not exist; check the path")
        with _reading(path):
            sealed, check = is_sealed(path), thorough or path.stat().st_size < _QUICK_BYTES
            if sealed and check and not is_intact(path):
                raise DamagedError(path, "it fails its checksum")
            with h5py.File(path, "r", locking=False) as file:
                if str(file.attrs.get("format")) != FORMAT:
                    raise SounderError(
                        f"{path} is not a location file; move it out of the campaign"
                    )
                if file.attrs["format_version"] > FORMAT_VERSION:
                    raise SounderError(
                        f"{path} was written by a newer mimo-sounder; upgrade to read it"
                    )
                if file.attrs["format_version"] > 1 and not sealed:
                    raise DamagedError(path, "its checksum is gone")
                ending, result = (json.loads(file[key][()]) for key in ("ending", "result"))
                codes = [format_1_code(text) for text in result["warnings"]]
                location = cls(
                    path,
                    _header(file, path),
                    validate(Ending, ending, str(path)),
                    {"warning_codes": codes} | result,
                )
            if check and not sealed:
                location._check_without_checksum()
        return location

    def _check_without_checksum(self) -> None:
        """Format 1 has no checksum, but a failing disk leaves values that no channel has."""
        with self.opened() as (_, channel):
            # A location whose analysis failed has tensors, and counts none.
            if self.result["tensors"] not in (0, channel.H.shape[0] if channel else 0):
                raise DamagedError(self.path, "its periods do not match its result")
            for _, block in channel.blocks() if channel else ():
                with np.errstate(all="ignore"):
                    finite = np.isfinite(np.sum(np.abs(block) ** 2))
                if not finite or not block.any(axis=3).all():
                    raise DamagedError(self.path, "some tensors hold zeros or no numbers")

    def labelled(self, result: dict[str, Any]) -> dict[str, Any]:
        """A `result` of this location, with its present labels and its take."""
        return result | labels_of(self.header) | ({"take": asdict(self.take)} if self.take else {})

    @contextmanager
    def opened(self) -> Iterator[tuple[Any, Channel | None]]:
        """Every period's row, and the accepted tensors, which can be read within the block.

        A long location's rows are a `PeriodTable`, and otherwise an array.
        """
        with ExitStack() as stack:
            with _reading(self.path):
                file = stack.enter_context(h5py.File(self.path, "r", locking=False))
                version, stored = file.attrs["format_version"], dict(file["periods"].items())

                def read(start: int, stop: int) -> np.ndarray:
                    part = {name: column[start:stop] for name, column in stored.items()}
                    return rows_from(part, version, self.header.shape)

                rows = table_of(len(stored["reason"]), read)
                channel = channel_of(self.header, self.ending, rows, file["H"])
            yield rows, channel

    def _group(self, name: str) -> dict[str, np.ndarray]:
        with _reading(self.path), h5py.File(self.path, "r", locking=False) as file:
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
