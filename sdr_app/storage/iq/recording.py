"""A recording of IQ samples, whatever format it came in."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from sdr_app.errors import SounderError
from sdr_app.records.header import Position
from sdr_app.records.warnings import ResultWarning
from sdr_app.storage.iq.samples import Samples, Stacked


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a file, where the file does not say or is wrong.

    Attributes:
        carrier_hz: of a recording that changes its carrier, read only the stretches on this one.
        channel_set: the SigMF file is the first of a numbered set, one for each channel.
    """

    datatype: str | None = None
    channels: int | None = None
    sample_rate_hz: float | None = None
    layout: str | None = None
    variable: str | None = None
    swap_iq: bool = False
    # A replay is recognised by the `repr` of these and of its stretches, so that must not change.
    carrier_hz: float | None = field(default=None, repr=False)
    channel_set: bool = field(default=False, repr=False)


@dataclass(frozen=True)
class Stretch:
    """Unbroken samples from `start` to the next stretch. `time_s` is as in `Chunk`.

    Attributes:
        gain_step_db: how far the receive gain was above that of the location.
    """

    start: int
    time_s: Fraction | None = None
    exact_time: bool = False
    carrier_hz: float | None = field(default=None, repr=False)
    gain_step_db: float = field(default=0.0, repr=False)
    position: Position | None = field(default=None, repr=False)


@dataclass
class Recording:
    """Samples and what their file says about them.

    Attributes:
        own: for a recording made by this program, the header of its location.
        keep_alive: temporary files or open handles that `samples` depends on.
        own_config: for such a recording, every setting as it was then, defaults included.
        start_utc_s: the Unix time of the first sample, if the file gives it.
        slow_check: gives the warnings of a checksum that takes too long to verify on opening.
        only_carrier: the stretches that are not on `carrier_hz` are left out.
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
    own_config: dict[str, Any] | None = None
    position: Position | None = None
    start_utc_s: float | None = None
    slow_check: Callable[[], list[ResultWarning]] | None = None
    only_carrier: bool = False

    def spans(self) -> list[tuple[Stretch, int]]:
        """Every stretch that has samples, with how many."""
        count = self.samples.count
        stops = [min(stretch.start, count) for stretch in self.stretches[1:]] + [count]
        return [
            (stretch, stop - stretch.start)
            for stretch, stop in zip(self.stretches, stops, strict=True)
            if stop > stretch.start
            if not self.only_carrier or _same_carrier(stretch.carrier_hz, self.carrier_hz)
        ]

    def carriers_hz(self) -> list[float]:
        """The different carriers that the stretches name, in order of appearance."""
        found: list[float] = []
        for carrier_hz in dict.fromkeys(stretch.carrier_hz for stretch, _ in self.spans()):
            if carrier_hz and not any(_same_carrier(carrier_hz, other) for other in found):
                found.append(carrier_hz)
        return found

    def settle_carrier(self, wanted_hz: float | None) -> None:
        """Take the carrier from the stretches. Several are not one channel: choose one."""
        carriers_hz = self.carriers_hz()
        self.carrier_hz = wanted_hz or next(iter(carriers_hz), self.carrier_hz)
        if wanted_hz:
            self.only_carrier = True
        elif len(carriers_hz) > 1:
            text = (
                "the captures are on different carriers, so they are not one channel; "
                "`sounder replay` makes a location of each"
            )
            self.warnings.append(ResultWarning("mixed_carriers", text, redo=True))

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
        """Fill one array per channel. Changes of the receive gain are taken out."""
        self.samples.read_into(start, out)
        stop = start + len(out[0])
        index = max(bisect_right(self.stretches, start, key=lambda each: each.start) - 1, 0)
        while index < len(self.stretches) and (stretch := self.stretches[index]).start < stop:
            index += 1
            end = self.stretches[index].start if index < len(self.stretches) else stop
            for row in out if stretch.gain_step_db else ():
                row[max(stretch.start - start, 0) : end - start] *= undoing(stretch.gain_step_db)
        if self.swap_iq:
            for row in out:
                pairs = row.view(np.float32).reshape(-1, 2)
                pairs[:] = pairs[:, ::-1].copy()

    def read(self, start: int, count: int) -> np.ndarray:
        """Samples (channels, count), complex64."""
        out = np.empty((self.samples.channels, count), np.complex64)
        self.read_into(start, list(out))
        return out


def undoing(gain_step_db: float) -> np.float32:
    """The factor that takes a step of the receive gain out of samples."""
    return np.float32(10 ** (-gain_step_db / 20))


def _same_carrier(a_hz: float | None, b_hz: float | None) -> bool:
    # Some recorders note the frequency as tuned, which differs by a few hertz each time.
    return not a_hz or not b_hz or abs(a_hz - b_hz) <= 1e-5 * a_hz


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
        if not _same_carrier(part.carrier_hz, first.carrier_hz):
            raise SounderError(
                f"{part.path.name} and {first.path.name} are on different carriers, so they are "
                "not channels of one recording; replay them separately"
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
        position=first.position,
        start_utc_s=first.start_utc_s,
        only_carrier=first.only_carrier,
    )
