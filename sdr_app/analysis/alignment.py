"""Keeping a channel on the same taps while its path lengthens or its window moves.

Averaging over a path that drifts would give the drift's spread, not the channel's. Taps a chip
apart are aliased, so no interpolation between them is exact: tensors move by whole taps only,
and keep their measured values.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from sdr_app.records.channel import Channel
from sdr_app.records.warnings import ResultWarning

_POINTS_PER_TAP = 4
# The pulse's skirts alias above this many cycles per tap. Without them, a profile has the same
# shape wherever it lies between taps.
_CLEAN_BAND = 0.4
_PROFILE_RANGE = 10 ** (-25 / 10)
_FIRST_LOOK_TENSORS = 12
_MOST_TENSORS_TIMED = 4096
_NEARBY_TAPS = 1.5
# Fading also moves a profile a little. Movement counts as drift if it spans at least so many
# taps, and taking it out leaves no more than this share of the profiles' mismatch. The first
# pair is for a channel that keeps its shape, and the others for the trend of one that fades.
_RIGID_DRIFT = (0.15, 0.01)
_FADING_DRIFT = ((1.2, 0.1), (3.0, 0.3), (8.0, 0.6))
# Tensors this close to the first one's timing give the delay figures. A channel that fades needs
# at least this share of its tensors, or their mean profile would not be the channel's.
_LIKE_TIMING_TAPS = 0.03
_FADING_LIKE_SHARE = 0.2


class AlignedTaps:
    """Tensors, each moved earlier by its `shifts` in taps, in a window that holds them all.

    Attributes:
        like_timing: (tensor,) whether each lies between taps as the first one does. The sampled
            pulse is wider between taps than on one, so delay figures come from these alone.
    """

    def __init__(self, tensors: Any, shifts: np.ndarray, like_timing: np.ndarray) -> None:
        self._tensors, self._starts = tensors, shifts.max() - shifts
        self.like_timing = like_timing
        self.shape = (*tensors.shape[:3], tensors.shape[3] + int(np.ptp(shifts)))

    def __getitem__(self, part: slice) -> np.ndarray:
        block, starts = self._tensors[part], self._starts[part]
        moved = np.zeros((len(block), *self.shape[1:]), block.dtype)
        for start in np.unique(starts):
            moved[starts == start, ..., start : start + block.shape[3]] = block[starts == start]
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
    moves = np.flatnonzero(np.abs(np.diff(origins_s)) >= spacing_s / 2)
    if not len(moves) and count <= _MOST_TENSORS_TIMED:
        shapes = _shapes(channel, _spread(count, _FIRST_LOOK_TENSORS))
        if np.ptp(_lags(shapes, np.zeros(len(shapes)))) < _RIGID_DRIFT[0]:
            return channel
    moves = moves[_spread(len(moves), _MOST_TENSORS_TIMED)]
    timed = np.unique(np.r_[_spread(count, _MOST_TENSORS_TIMED), moves, moves + 1])
    shapes = _shapes(channel, timed)
    lateness = _lateness(shapes, origins_s[timed] / spacing_s)
    if not lateness.any():
        return channel
    fades = _mismatch(_advanced(shapes, lateness)) > _RIGID_DRIFT[1] * _mismatch(shapes)
    lateness = np.interp(np.arange(count), timed, lateness)
    shifts = np.rint(lateness).astype(np.int32)
    between = np.abs(lateness - shifts)
    reach = max(_LIKE_TIMING_TAPS, np.quantile(between, _FADING_LIKE_SHARE) if fades else 0)
    taps = AlignedTaps(channel.H, shifts, between <= reach)
    return replace(
        channel,
        H=taps,
        delays_s=channel.delays_s[0] + (np.arange(taps.shape[3]) - shifts.max()) * spacing_s,
        delay_origin_s=origins_s + shifts * spacing_s,
    )


def drift_warning(channel: Channel) -> ResultWarning | None:
    """Says so if an aligned channel's delays are those of its start only."""
    origins_s, spacing_s = channel.delay_origin_s, channel.spacing_s
    if origins_s is None or not spacing_s or np.ptp(origins_s) < 0.99 * spacing_s:
        return None
    return ResultWarning(
        "delay_drift",
        f"the channel's delay moved by {np.ptp(origins_s) * 1e9:.0f} ns; the tensors were aligned "
        "for the profile and the models, and the peak and mean delay are those at the start",
    )


def _spread(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spread indices, the first and last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _shapes(channel: Channel, chosen: np.ndarray) -> np.ndarray:
    """The spectra (tensor, bins) of the `chosen` tensors' amplitude profiles, at unit energy."""
    # Twice the window, so that nothing wraps around.
    size = 2 * fft.next_fast_len(channel.H.shape[3])
    cycles = fft.fftfreq(size)
    kept = np.flatnonzero(np.abs(cycles) < _CLEAN_BAND)
    taper = np.cos(np.pi / 2 * cycles[kept] / _CLEAN_BAND).astype(np.float32)
    runs = np.split(chosen, np.flatnonzero(np.diff(chosen) > 1) + 1)
    step = max((1 << 18) // (size * channel.H.shape[1] * channel.H.shape[2]), 1)
    powers = []
    for piece in (run[at : at + step] for run in runs for at in range(0, len(run), step)):
        block = channel.H[piece[0] : piece[-1] + 1]
        block = (block / np.abs(block).max(axis=(1, 2, 3), keepdims=True)).astype(np.complex64)
        padded = np.zeros((*block.shape[:3], 2 * size), np.complex64)
        padded[..., np.rint(cycles[kept] * size).astype(int)] = (
            fft.fft(block, size)[..., kept] * taper
        )
        powers.append(np.sum(np.abs(fft.ifft(padded, overwrite_x=True)) ** 2, axis=(1, 2)))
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
        match /= np.sqrt(_energy(shapes[at]) * _energy(reference)) * 2 / points
        away = (grid - expected + span / 2) % span - span / 2
        near, best = int(np.where(np.abs(away) <= _NEARBY_TAPS, match, -1).argmax()), match.argmax()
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
