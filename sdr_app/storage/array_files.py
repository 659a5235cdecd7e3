"""Named arrays in npy, npz, MATLAB and HDF5 files. Nothing is ever unpickled."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sdr_app.errors import SounderError, suggest
from sdr_app.storage.file_kinds import BINARY, MATLAB, NUMPY, ZIP, kind_of

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one clear message."""
    try:
        yield
    except SounderError:
        raise
    except Exception as error:
        if "pickle" in str(error).lower() or "python objects" in str(error).lower():
            raise SounderError(
                f"{path} holds pickled Python objects, which are never loaded; save plain numeric "
                "arrays"
            ) from None
        raise SounderError(f"{path} cannot be read ({error}); copy or export it again") from None


def _require_numpy(path: Path) -> None:
    kind = kind_of(path)
    if kind == ZIP:
        with zipfile.ZipFile(path) as archive:
            if any(name.endswith(".npy") for name in archive.namelist()):
                # NumPy skips the checksum if a damaged header makes it stop short of the end.
                if damaged := archive.testzip():
                    raise zipfile.BadZipFile(f"{damaged} in it is damaged")
                return
    if kind != NUMPY:
        raise unread_format(path, kind)


def _require_matlab(path: Path) -> None:
    # MATLAB's oldest format has no signature.
    if (kind := kind_of(path)) not in (MATLAB, BINARY):
        raise unread_format(path, kind)


def unread_format(path: Path, kind: str | None) -> SounderError:
    """The refusal of a file that is of this `kind`, as `kind_of` names it."""
    return SounderError(
        f"{path} is {kind or 'plain text'}; save its numbers as npz, npy, MATLAB or HDF5, or a "
        "channel also as Touchstone or CSV, under that format's suffix"
    )


class ArrayFile:
    """The numeric arrays in a file, by name. Large ones stay on disk where the format allows."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise SounderError(f"{path} does not exist; check the path")
        self.path = path
        self._arrays: dict[str, Any] = {}
        self._reversed = False
        with readable(path):
            if h5py.is_hdf5(path):
                self._open_hdf5()
            elif path.suffix.lower() == ".mat":
                from scipy.io import loadmat

                _require_matlab(path)
                self._add_matlab("", loadmat(path))
            else:
                _require_numpy(path)
                loaded = np.load(path, mmap_mode="r", allow_pickle=False)
                self._arrays = {"H": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        self._arrays = {name: array for name, array in self._arrays.items() if _is_numeric(array)}

    def _open_hdf5(self) -> None:
        self._file = h5py.File(self.path, "r")
        # MATLAB writes column-major arrays, which HDF5 shows with their axes reversed.
        self._reversed = self.path.suffix.lower() == ".mat"

        def add(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and not name.startswith("#") and not item.external:
                self._arrays[name] = item

        self._file.visititems(add)

    def _add_matlab(self, prefix: str, variables: dict[str, Any]) -> None:
        for name, value in variables.items():
            if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
                fields = {key: value[key].item() for key in value.dtype.names}
                self._add_matlab(f"{prefix}{name}/", fields)
            elif isinstance(value, np.ndarray):
                self._arrays[prefix + name] = value

    def choose(self, variable: str | None, is_candidate: Callable[[Any], bool], what: str) -> str:
        """The named variable, or the only one that could be meant."""
        if variable:
            name = variable.strip("/")
            name = name if name in self._arrays else name.replace(".", "/")
            if name not in self._arrays:
                raise SounderError(
                    f"{self.path} has no '{variable}'. {suggest(name, self._arrays)}"
                )
            return name
        names = [name for name, array in self._arrays.items() if is_candidate(array)]
        if len(names) != 1:
            held = ", ".join(f"{name} {self.shape(name)}" for name in list(self._arrays)[:12])
            raise SounderError(
                f"{self.path} holds {held or 'no numeric array'}; name {what} with --variable"
            )
        return names[0]

    @property
    def largest(self) -> int:
        """How many values the largest array holds."""
        return max((int(array.size) for array in self._arrays.values()), default=0)

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def shape(self, name: str) -> tuple[int, ...]:
        return self._arrays[name].shape[:: -1 if self._reversed else 1]

    def on_disk(self, name: str) -> Any:
        """The array as stored, without reading it."""
        return self._arrays[name]

    def read(self, name: str) -> np.ndarray:
        """The whole array, with its axes as the program that wrote it showed them."""
        with readable(self.path):
            values = as_complex(np.array(self._arrays[name][()]))
        return values.T if self._reversed else values

    def beside(self, variable: str, *names: str) -> np.ndarray | None:
        """The first of `names` that exists in `variable`'s group or at the top, flattened."""
        group = variable[: variable.rfind("/") + 1]
        found = [prefix + name for prefix in (group, "") for name in names if prefix + name in self]
        return self.read(found[0]).ravel() if found else None


def as_complex(values: np.ndarray) -> np.ndarray:
    """MATLAB stores complex numbers in HDF5 as pairs of fields."""
    names = values.dtype.names
    return values[names[0]] + 1j * values[names[1]] if names else values


def _is_numeric(array: Any) -> bool:
    dtype = getattr(array, "dtype", np.dtype(object))
    pair = dtype.names in (("real", "imag"), ("r", "i"), ("re", "im"))
    return (dtype.kind in "cfiu" or pair) and array.shape is not None
