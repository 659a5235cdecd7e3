"""What the readers of instruments' text files give, and the joining of several such files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sdr_app import limits, text_files
from sdr_app.errors import SounderError


@dataclass(frozen=True)
class Responses:
    """Complex `values` (snapshot, rx, tx, point) along an `axis` (point,).

    The axis holds frequencies in hertz if `are_tones`, and otherwise delays in seconds. Those count
    from `origins_s` (snapshot,) where the file gives them.
    """

    values: np.ndarray
    axis: np.ndarray
    are_tones: bool
    origins_s: np.ndarray | None = None


def instrument_text(path: Path, most_bytes: int | None = None) -> str:
    """The text of `path`, or of its start. Only numbers matter, so any code page will do."""
    if not most_bytes and path.stat().st_size > limits.MAX_SWEEP_BYTES:
        raise SounderError(f"{path} is too large to read as text; save it as npz or HDF5")
    with path.open("rb") as file:
        data = file.read(most_bytes)
    try:
        text = text_files.decode(data, str(path))
    except SounderError:
        text = text_files.decode(data, str(path), "latin-1")
    return text.replace("\u2212", "-").replace("\u00a0", " ")


def ensemble_of(paths: Sequence[Path], read: Callable[[Path], Responses]) -> Responses:
    """The files' responses as the snapshots of one channel."""
    first = read(paths[0])
    parts, slack = [first], 0.01 * np.ptp(first.axis) / len(first.axis)
    for path in paths[1:]:
        other = read(path)
        alike = (
            other.are_tones == first.are_tones and other.values.shape[1:] == first.values.shape[1:]
        )
        if not alike or np.abs(other.axis - first.axis).max() > slack:
            raise SounderError(
                f"{path} has other frequencies, delays or ports than {paths[0].name}, so they are "
                "not one ensemble; move it out of the folder, or name the files one by one"
            )
        parts.append(other)
    origins_s = np.concatenate(
        [np.zeros(len(part.values)) if part.origins_s is None else part.origins_s for part in parts]
    )
    return replace(
        first,
        values=np.concatenate([part.values for part in parts]),
        origins_s=origins_s if origins_s.any() else None,
    )
