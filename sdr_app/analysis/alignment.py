"""Keeping a channel on the same taps while its path lengthens or its window moves.

Averaging over a path that drifts would give the drift's spread, not the channel's. Taps a chip
apart are aliased, so no interpolation between them is exact: tensors move by whole taps only,
and keep their measured values.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import fft

from sdr_app.records import columns
from sdr_app.records.channel import Channel, tensors_at
from sdr_app.records.warnings import ResultWarning

_POINTS_PER_TAP = 4
# The pulse's skirts alias above this many cycles per tap. Without them, a profile has the same
# shape wherever it lies between taps.
_CLEAN_BAND = 0.4
_PROFILE_RANGE = 10 ** (-25 / 10)
# A first look at one tensor in so many settles most channels, which do not drift.
_FIRST_LOOK_TENSORS, _FIRST_LOOK_EVERY = 12, 128
_FEWEST_TENSORS_TIMED, _MOST_TENSORS_TIMED = 64, 4096
# A path changes by a metre in this time at 110 km/h, so the tensors between are interpolated.
_TIMED_EVERY_S = 0.032
# A larger change from one timed tensor to the next may be a step, and is looked at closely.
_STEP_TAPS = 0.5
_NEARBY_TAPS = 1.5
# Fading also moves a profile a little. Movement counts as drift if it spans at least so many
# taps, and taking it out leaves no more than this share of the profiles' mismatch. The first
# pair is for a channel that keeps its shape, and the others for the trend of one that fades.
_RIGID_DRIFT = (0.15, 0.01)
_FADING_DRIFT = ((1.2, 0.1), (3.0, 0.3), (8.0, 0.6))
# The first look sees few tensors, so it lets through this much less than the evidence above:
# a share of the span for a channel that fades, and a multiple of the mismatch for a rigid one.
_FIRST_LOOK_SPAN, _FIRST_LOOK_MISMATCH = 0.5, 10
# Tensors this close to the first one's timing give the delay figures. A channel that fades needs
# at least this share of its tensors, or their mean profile would not be the channel's.
_LIKE_TIMING_TAPS = 0.03
_FADING_LIKE_SHARE = 0.2
_MOST_TENSORS_RANKED = 1 << 18


class AlignedTaps:
    """Tensors, each moved earlier by its `shifts` in taps, in a window that holds them all.

    Attributes:
        like_timing: (tensor,) whether each lies between taps as the first one does. The sampled
            pulse is wider between taps than on one, so delay figures come from these alone.
    """

    def __init__(self, tensors: Any, shifts: Any, like_timing: Any) -> None:
        least, most = columns.bounds(shifts)
        self._tensors, self._starts = tensors, columns.mapped(lambda each: most - each, shifts)
        self.like_timing = like_timing
        self.shape = (*tensors.shape[:3], tensors.shape[3] + int(most - least))

    def __getitem__(self, part: slice) -> np.ndarray:
        return self._moved(self._tensors[part], self._starts[part])

    def at(self, index: np.ndarray) -> np.ndarray:
        return self._moved(tensors_at(self._tensors, index), self._starts[index])

    def _moved(self, block: np.ndarray, starts: np.ndarray) -> np.ndarray:
        moved = np.zeros((len(block), *self.shape[1:]), block.dtype)
        for first, stop in pairwise([*np.flatnonzero(np.diff(starts, prepend=-1)), len(block)]):
            start = starts[first]
            moved[first:stop, ..., start : start + block.shape[3]] = block[first:stop]
        return moved


def aligned(channel: Channel) -> Channel:
    """`channel` with its paths held on the same taps; `channel` itself if they already are.

    Tap d of tensor n still lies at `delays_s[d] + delay_origin_s[n]`. A channel without origins
    comes from another instrument, and is taken as it is.
    """
    spacing_s, origins_s, count = channel.spacing_s, channel.delay_origin_s, channel.H.shape[0]
    if origins_s is None or channel.delays_s is None or not spacing_s:
        return channel
    if count < 2 or isinstance(channel.H, AlignedTaps):
        return channel
    moves = columns.where(columns.paired(lambda a, b: np.abs(b - a) >= spacing_s / 2, origins_s))
    if not len(moves) and not _may_drift(channel):
        return channel
    timed = _tensors_to_time(channel, moves)
    shapes = _shapes(channel, timed)
    lateness = _lateness(shapes, origins_s[timed] / spacing_s)
    if len(more := _within_steps(timed, lateness)):
        timed, order = np.unique(np.r_[timed, more], return_index=True)
        shapes = np.concatenate([shapes, _shapes(channel, more)])[order]
        lateness = _lateness(shapes, origins_s[timed] / spacing_s)
    if not lateness.any():
        return channel
    fades = _mismatch(_advanced(shapes, lateness)) > _RIGID_DRIFT[1] * _mismatch(shapes)
    numbers = columns.indices_like(origins_s)
    late = columns.mapped(lambda each: np.interp(each, timed, lateness), numbers)
    shifts = columns.mapped(lambda each: np.rint(each).astype(np.int32), late)
    between = columns.mapped(lambda each: np.abs(each - np.rint(each)), late)
    reach = _LIKE_TIMING_TAPS
    if fades:
        ranked = between[_spread(count, _MOST_TENSORS_RANKED)]
        reach = max(reach, float(np.quantile(ranked, _FADING_LIKE_SHARE)))
    taps = AlignedTaps(channel.H, shifts, columns.mapped(lambda each: each <= reach, between))
    steps = np.arange(taps.shape[3]) - columns.bounds(shifts)[1]
    return replace(
        channel,
        H=taps,
        delays_s=channel.delays_s[0] + steps * spacing_s,
        delay_origin_s=columns.mapped(lambda at_s, by: at_s + by * spacing_s, origins_s, shifts),
    )


def drift_warning(channel: Channel) -> ResultWarning | None:
    """Says so if an aligned channel's delays are those of its start only."""
    origins_s, spacing_s = channel.delay_origin_s, channel.spacing_s
    if (
        origins_s is None
        or not spacing_s
        or (moved_s := columns.span(origins_s)) < 0.99 * spacing_s
    ):
        return None
    return ResultWarning(
        "delay_drift",
        f"the channel's delay moved by {moved_s * 1e9:.0f} ns; the tensors were aligned "
        "for the profile and the models, and the peak and mean delay are those at the start",
    )


def _may_drift(channel: Channel) -> bool:
    """Whether a few tensors of a channel whose window stays put show anything like drift."""
    count = channel.H.shape[0]
    looks = np.clip(count // _FIRST_LOOK_EVERY, _FIRST_LOOK_TENSORS, _MOST_TENSORS_TIMED)
    shapes = _shapes(channel, _spread(count, looks))
    lags = _lags(shapes, np.zeros(len(shapes)))
    if np.ptp(lags) >= _FIRST_LOOK_SPAN * _FADING_DRIFT[0][0]:
        return True
    span, left = _RIGID_DRIFT
    allowed = _FIRST_LOOK_MISMATCH * left * _mismatch(shapes)
    return bool(np.ptp(lags) >= span and _mismatch(_advanced(shapes, lags)) <= allowed)


def _tensors_to_time(channel: Channel, moves: np.ndarray) -> np.ndarray:
    """Rising indices: some evenly spread, and both sides of each pause and each window move."""
    count, times_s = channel.H.shape[0], channel.times_s
    even, edges = count, moves[:0]
    if times_s is not None:
        steps_s = columns.paired(lambda a, b: np.abs(b - a), times_s)
        running_s = columns.total(columns.mapped(lambda s: s * (s <= _TIMED_EVERY_S), steps_s))
        even = max(int(running_s / _TIMED_EVERY_S), _FEWEST_TENSORS_TIMED)
        pauses = columns.where(columns.mapped(lambda s: s > _TIMED_EVERY_S, steps_s))
        edges = pauses[_spread(len(pauses), _MOST_TENSORS_TIMED // 2)]
    edges = np.union1d(edges, moves[_spread(len(moves), _MOST_TENSORS_TIMED)])
    return np.unique(np.r_[_spread(count, min(even, _MOST_TENSORS_TIMED)), edges, edges + 1])


def _within_steps(timed: np.ndarray, lateness: np.ndarray) -> np.ndarray:
    """The tensors that were passed over where the `lateness` of the `timed` ones jumps."""
    jumps = np.flatnonzero(np.abs(np.diff(lateness)) > _STEP_TAPS)
    skipped = [np.arange(timed[at] + 1, timed[at + 1]) for at in jumps]
    every = np.concatenate([np.zeros(0, int), *skipped])
    return every[_spread(len(every), _MOST_TENSORS_TIMED)]


def _spread(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spread indices, the first and last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _shapes(channel: Channel, chosen: np.ndarray) -> np.ndarray:
    """The spectra (tensor, bins) of the `chosen` tensors' amplitude profiles, at unit energy."""
    # Twice the window, so that nothing wraps around.
    size = 2 * fft.next_fast_len(channel.H.shape[3])
    cycles = fft.fftfreq(size)
    taper = np.cos(np.pi / 2 * cycles / _CLEAN_BAND).clip(0).astype(np.float32)
    step = max((1 << 16) // (size * channel.H.shape[1] * channel.H.shape[2]), 1)
    powers = []
    for at in range(0, len(chosen), step):
        block = tensors_at(channel.H, chosen[at : at + step])
        block = (block / np.abs(block).max(axis=(1, 2, 3), keepdims=True)).astype(np.complex64)
        padded = np.zeros((*block.shape[:3], 2 * size), np.complex64)
        spectra = fft.fft(block, size) * taper
        padded[..., : size // 2], padded[..., -size // 2 :] = np.split(spectra, 2, axis=3)
        parts = (
            fft.ifft(padded, overwrite_x=True).view(np.float32).reshape(len(block), -1, 4 * size)
        )
        squares = np.einsum("nlk,nlk->nk", parts, parts)
        powers.append(squares[:, ::2] + squares[:, 1::2])
    power = fft.irfft(fft.rfft(np.nan_to_num(np.concatenate(powers))), _POINTS_PER_TAP * size)
    peak = power.max(axis=1, keepdims=True)
    noise = np.median(power[:, : _POINTS_PER_TAP * channel.H.shape[3]], axis=1, keepdims=True)
    floor = np.clip(4 * noise, _PROFILE_RANGE * peak, peak / 4)
    amplitude = np.sqrt(np.maximum(power, floor)) - np.sqrt(floor)
    return fft.rfft(amplitude / (np.linalg.norm(amplitude, axis=1, keepdims=True) + 1e-30))


def _advanced(shapes: np.ndarray, lags: np.ndarray | float) -> np.ndarray:
    """`shapes` made earlier by `lags` in taps."""
    bins = shapes.shape[-1]
    radians_per_tap = np.pi * _POINTS_PER_TAP * np.arange(bins) / (bins - 1)
    return shapes * np.exp(1j * np.multiply.outer(lags, radians_per_tap))


def _mismatch(shapes: np.ndarray) -> float:
    """The share of the profiles' energy that their mean does not hold."""
    return float(1 - np.sum(np.abs(shapes.mean(axis=0)) ** 2) / np.mean(_energy(shapes)))


def _energy(shapes: np.ndarray) -> np.ndarray:
    return np.sum(np.abs(shapes) ** 2, axis=-1) + 1e-30


def _lateness(shapes: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """How many taps later in its window each profile lies than the first."""
    known = _left_behind(shapes, origins)
    measured = _lags(shapes, known) - known
    before = _mismatch(_advanced(shapes, known))
    for drift, evidence in ((measured, [_RIGID_DRIFT]), (_running_median(measured), _FADING_DRIFT)):
        after = _mismatch(_advanced(shapes, known + drift))
        if any(np.ptp(drift) >= span and after <= left * before for span, left in evidence):
            return known + drift - drift[0]
    return known


def _left_behind(shapes: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """The lateness that comes from moving the window, as when it grows or is centred again.

    A window may also move along with its path, which then stays on the same taps.
    """
    steps = np.zeros(len(origins))
    for at in np.flatnonzero(np.rint(np.diff(origins))) + 1:
        step = np.rint(origins[at - 1] - origins[at])
        stayed, followed = (np.vdot(shapes[at - 1], _advanced(shapes[at], by)) for by in (step, 0))
        fits_window = abs(step) < shapes.shape[1] / _POINTS_PER_TAP
        steps[at] = step if fits_window and stayed.real > followed.real else 0
    return np.cumsum(steps)


def _lags(shapes: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each profile's best lag in taps against those before it, of which `known` is explained."""
    points = 2 * (shapes.shape[1] - 1)
    span = points / _POINTS_PER_TAP
    grid = np.arange(points) / _POINTS_PER_TAP
    lags, reference = np.zeros(len(shapes)), shapes[0]
    for at in range(1, len(shapes)):
        expected = lags[at - 1] + known[at] - known[at - 1]
        match = fft.irfft(shapes[at] * reference.conj())
        away = (grid - expected + span / 2) % span - span / 2
        near, best = (
            int(np.where(np.abs(away) <= _NEARBY_TAPS, match, -np.inf).argmax()),
            match.argmax(),
        )
        # When an echo fades up past the first path, a far lag fits too, but not much better.
        peak = best if match[near] < 0.7 * match[best] or abs(best - near) < 8 else near
        left, middle, right = match.take([peak - 1, peak, peak + 1], mode="wrap")
        curve = left - 2 * middle + right
        fraction = min(max(0.5 * (left - right) / curve, -1), 1) if curve < 0 else 0.0
        lags[at] = expected + away[peak] + fraction / _POINTS_PER_TAP
        reference = 0.9 * reference + 0.1 * _advanced(shapes[at], lags[at])
    return lags


def _running_median(values: np.ndarray) -> np.ndarray:
    """Steps and ramps pass unchanged; the brief excursions of fading do not."""
    half = min(max(len(values) // 32, 2), 15)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, half, "edge"), 2 * half + 1)
    return np.median(windows, axis=1)
