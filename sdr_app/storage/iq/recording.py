"""A recording of IQ samples, whatever format it came in."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from sdr_app.errors import SounderError
from sdr_app.records.warnings import ResultWarning
from sdr_app.storage.iq.samples import Samples, Stacked


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a file, where the file does not say or is wrong."""

    datatype: str | None = None
    channels: int | None = None
    sample_rate_hz: float | None = None
    layout: str | None = None
    variable: str | None = None
    swap_iq: bool = False


@dataclass(frozen=True)
class Stretch:
    """Unbroken samples from `start` to the next stretch. `time_s` is as in `Chunk`."""

    start: int
    time_s: Fraction | None = None
    exact_time: bool = False


@dataclass
class Recording:
    """Samples and what their file says about them.

    Attributes:
        own: for a recording made by this program, the header of its location.
        keep_alive: temporary files or open handles that `samples` depends on.
    """

    name: str
    path: Path
    samples: Samples
    stretches: list[Stretch] = field(default_factory=lambda: [Stretch(0)])
    sample_rate_hz: float | None = None
    carrier_hz: float | None = None
    warnings: list[ResultWarning] = field(default_factory=list)
    own: dict[str, Any] | None = None
    swap_iq: bool = False
    keep_alive: Any = None

    def spans(self) -> list[tuple[Stretch, int]]:
        """Every stretch that has samples, with how many."""
        count = self.samples.count
        stops = [min(stretch.start, count) for stretch in self.stretches[1:]] + [count]
        pairs = zip(self.stretches, stops, strict=True)
        return [(stretch, stop - stretch.start) for stretch, stop in pairs if stop > stretch.start]

    def gaps_samples(self) -> list[int]:
        """How many samples are missing before each later stretch whose time is exact."""
        spans = self.spans()
        return [
            round((after.time_s - before.time_s) * Fraction(self.sample_rate_hz)) - count
            for (before, count), (after, _) in pairwise(spans)
            if before.time_s is not None and after.time_s is not None
            if self.sample_rate_hz and after.exact_time
        ]

    def read_into(self, start: int, out: Sequence[np.ndarray]) -> None:
        self.samples.read_into(start, out)
        if self.swap_iq:
            for row in out:
                pairs = row.view(np.float32).reshape(-1, 2)
                pairs[:] = pairs[:, ::-1].copy()

    def read(self, start: int, count: int) -> np.ndarray:
        """Samples (channels, count), complex64."""
        out = np.empty((self.samples.channels, count), np.complex64)
        self.read_into(start, list(out))
        return out


def cut_short(name: object) -> ResultWarning:
    """The warning for a file that ends too early."""
    return ResultWarning(
        "truncated", f"{name} is cut short (truncated); only its whole periods are used"
    )


def side_by_side(name: str, path: Path, parts: Sequence[Recording]) -> Recording:
    """Recordings of one channel each, as one."""
    first = parts[0]
    for part in parts[1:]:
        if part.sample_rate_hz != first.sample_rate_hz:
            raise SounderError(
                f"{part.path.name} and {first.path.name} have different sample rates, so they "
                "are not channels of one recording; replay them separately"
            )
        shared = zip(part.stretches, first.stretches, strict=False)
        if any(a.start != b.start or (a.exact_time and a.time_s != b.time_s) for a, b in shared):
            raise SounderError(
                f"{part.path.name} and {first.path.name} start or break at different times, so "
                "their chains are out of step; record all channels in one stream"
            )
    warnings = [warning for part in parts for warning in part.warnings]
    if len({part.samples.count for part in parts}) > 1:
        warnings.append(cut_short(min(parts, key=lambda part: part.samples.count).path.name))
    return Recording(
        name,
        path,
        Stacked([part.samples for part in parts]),
        first.stretches,
        first.sample_rate_hz,
        first.carrier_hz,
        list(dict.fromkeys(warnings)),
        keep_alive=parts,
    )
