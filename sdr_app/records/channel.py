"""A measured ensemble of H-tensors, with what is known about it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdr_app import limits
from sdr_app.errors import SounderError
from sdr_app.records.period_table import PeriodTable
from sdr_app.records.pulse import Pulse
from sdr_app.records.warnings import ResultWarning

_BLOCK_ELEMENTS = 1 << 21
#: The attributes of a `Channel` that have one value for each tensor.
PER_TENSOR = ("snapshot", "times_s", "delay_origin_s", "error_db", "carrier_phase_rad")


@dataclass(frozen=True, eq=False)
class Channel:
    """One location's channel. Only `H` is required.

    Attributes:
        H: complex taps (snapshot, rx, tx, delay).
        delays_s: (delay,) evenly spaced.
        snapshot: (snapshot,) labels; tensors that share one are not independent.
        times_s: (snapshot,) when each tensor was measured.
        delay_origin_s: (snapshot,) tap d of tensor n lies at `delays_s[d] + delay_origin_s[n]`.
        error_db: (snapshot,) each tensor's estimated error over its energy.
        tap_noise: the noise variance of one tap.
        carrier_phase_rad: (snapshot,) the common phase that was removed from each tensor.
        carrier_offset_hz: the mean offset of the received carrier.
        absolute: the ends shared time and frequency, so delays and Doppler shifts are absolute.
        calibrated: the taps are path gains from antenna port to antenna port.
        pulse: what one path looks like in the taps. If not given, it is judged from them.
        warnings: what the receiver, or the reading of its file, left out or unsure.
    """

    H: Any
    delays_s: np.ndarray | None = None
    name: str = field(default="channel", kw_only=True)
    snapshot: np.ndarray | None = field(default=None, kw_only=True)
    times_s: np.ndarray | None = field(default=None, kw_only=True)
    delay_origin_s: np.ndarray | None = field(default=None, kw_only=True)
    error_db: np.ndarray | None = field(default=None, kw_only=True)
    tap_noise: float | None = field(default=None, kw_only=True)
    carrier_phase_rad: np.ndarray | None = field(default=None, kw_only=True)
    carrier_offset_hz: float = field(default=0.0, kw_only=True)
    absolute: bool = field(default=False, kw_only=True)
    calibrated: bool = field(default=False, kw_only=True)
    pulse: Pulse | None = field(default=None, kw_only=True)
    warnings: tuple[ResultWarning, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        # A stored location's taps stay on disk, behind an object with `shape` and slicing.
        if isinstance(self.H, np.ndarray) or not hasattr(self.H, "shape"):
            object.__setattr__(self, "H", checked_tensors(self.H))
        if self.delays_s is not None:
            object.__setattr__(self, "delays_s", _checked_delays(self.delays_s, self.H.shape[3]))
        for name in PER_TENSOR:
            # Those of a very long run stay on disk too, and were checked on their way there.
            if (values := getattr(self, name)) is not None and not isinstance(values, PeriodTable):
                values = np.ravel(values)
                usable = values.dtype.kind in "iuf" and np.isfinite(values).all()
                if not usable or len(values) != self.H.shape[0]:
                    raise SounderError(f"{name} needs one finite number for each tensor in H")
                object.__setattr__(self, name, values)

    @property
    def spacing_s(self) -> float | None:
        """The time between taps, if known."""
        if self.delays_s is None or len(self.delays_s) < 2:
            return None
        return float(np.diff(self.delays_s).mean())

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The tensors a few megabytes at a time, each with its place in `H`."""
        count = self.H.shape[0]
        step = max(_BLOCK_ELEMENTS // int(np.prod(self.H.shape[1:])), 1)
        for at in range(0, count, step):
            place = slice(at, min(at + step, count))
            yield place, self.H[place]


def tensors_at(tensors: Any, index: np.ndarray) -> np.ndarray:
    """The tensors at rising `index` of a channel's `H`, of which they may be a view.

    One that stays on disk need only take slices. It is spared many if it has a method `at`.
    """
    if index[-1] - index[0] == len(index) - 1:
        return tensors[index[0] : index[-1] + 1]
    if isinstance(tensors, np.ndarray):
        return tensors[index]
    if hasattr(tensors, "at"):
        return tensors.at(index)
    runs = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1)
    return np.concatenate([tensors[run[0] : run[-1] + 1] for run in runs])


def checked_tensors(values: Any) -> np.ndarray:
    """`values` as a complex (snapshot, rx, tx, delay) array within the limits."""
    tensors = np.asarray(values)
    if tensors.ndim != 4 or not tensors.size or tensors.dtype.kind not in "cfiu":
        raise SounderError(
            f"H must hold numbers of shape (snapshot, rx, tx, delay), not {tensors.dtype} "
            f"{tensors.shape}; add an axis of length 1 for any that is missing"
        )
    if max(tensors.shape[1:3]) > limits.MAX_ANTENNAS:
        raise SounderError(
            f"H of shape {tensors.shape} has more than {limits.MAX_ANTENNAS} antennas at one end; "
            "check that its axes are (snapshot, rx, tx, delay)"
        )
    bad = ~np.isfinite(tensors).all(axis=(1, 2, 3)) | ~tensors.any(axis=(1, 2, 3))
    if bad.any():
        raise SounderError(
            f"{bad.sum()} of {len(bad)} snapshots in H, the first at index {bad.argmax()}, hold "
            "NaN, infinity or only zeros; remove them"
        )
    return tensors if tensors.dtype.kind == "c" else tensors.astype(complex)


def _checked_delays(values: Any, taps: int) -> np.ndarray:
    delays_s = np.ravel(values)
    if delays_s.dtype.kind in "iuf" and len(delays_s) == taps and np.isfinite(delays_s).all():
        steps = np.diff(delays_s.astype(float))
        if not len(steps) or (steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)):
            return delays_s.astype(float)
    raise SounderError(
        f"delays_s must be {taps} evenly spaced, rising values, one for each tap of H; "
        "check the axis order, or resample the taps onto an even grid"
    )
