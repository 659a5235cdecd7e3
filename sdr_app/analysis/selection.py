"""Choosing what the models see: the delay bins, the D taps, and the independent groups."""

from dataclasses import dataclass

import numpy as np

from sdr_app import limits
from sdr_app.analysis.alignment import AlignedTaps
from sdr_app.config.schema import AnalysisConfig
from sdr_app.errors import SounderError
from sdr_app.metrics.delay import strongest_taps, summed_power
from sdr_app.records import columns
from sdr_app.records.channel import Channel

_MAX_ELEMENTS = 1 << 22
# A long channel is thinned in unbroken runs of this size, so that Doppler figures survive.
_RUN_ELEMENTS = 1 << 21
# An unbroken run is cut into groups no shorter than the paper's gap between snapshots.
_GROUP_S = 0.1


@dataclass(frozen=True)
class Selection:
    """The tensors to model.

    Attributes:
        tensors: (snapshot, rx, tx, D), scaled by `1 / amplitude`.
        index: (snapshot,) their places in the channel; all of it unless it is very long.
        groups: (snapshot,) labels from 0; different groups count as independent.
        link_profiles: (rx, tx, delay) mean power over the whole window, in the channel's units.
        delay_profile: (delay,) the profile for delay figures. It is `profile`, unless the
            channel drifted: see `AlignedTaps.like_timing`.
        tap_noise: noise variance of a tap in the channel's units, if known or evident.
        binning: the matrix (the channel's taps, delay) that made wider bins, if any were asked for.
    """

    tensors: np.ndarray
    amplitude: float
    index: np.ndarray
    groups: np.ndarray
    taps: slice
    link_profiles: np.ndarray
    delay_profile: np.ndarray
    delays_s: np.ndarray | None
    tap_noise: float | None
    binning: np.ndarray | None

    @property
    def profile(self) -> np.ndarray:
        return self.link_profiles.mean(axis=(0, 1))

    @property
    def scaled_noise(self) -> float:
        """`tap_noise` on the scale of `tensors`; 0 if unknown."""
        return (self.tap_noise or 0.0) / self.amplitude**2

    @property
    def energy_share(self) -> float:
        """The share of the signal's energy that the D taps hold."""
        signal = self.profile - (self.tap_noise or 0.0)
        return float(np.clip(signal[self.taps].sum() / max(signal.sum(), 1e-300), 0, 1))


def select(channel: Channel, settings: AnalysisConfig) -> Selection:
    """Read the channel twice, a block at a time: once for its profile, once for the taps."""
    count, rx, tx, _ = channel.H.shape
    if rx * tx * settings.taps > limits.MAX_TENSOR_ELEMENTS:
        raise SounderError(
            f"{rx} x {tx} antennas and {settings.taps} taps exceed the limit of "
            f"{limits.MAX_TENSOR_ELEMENTS} elements per tensor; lower --taps"
        )
    profiles, delay_profile = _profiles(channel, None)
    binning, delays_s, tap_noise = None, channel.delays_s, channel.tap_noise
    if settings.bin_s:
        binning, delays_s = _binning(
            channel, settings.bin_s, int(profiles.sum(axis=(0, 1)).argmax())
        )
        profiles, delay_profile = _profiles(channel, binning)
        tap_noise = tap_noise and tap_noise * float(np.mean(np.sum(np.abs(binning) ** 2, axis=0)))
    profile = profiles.mean(axis=(0, 1))
    taps = settings.taps
    if taps > len(profile):
        if "taps" in settings.model_fields_set:
            raise SounderError(f"{channel.name} has {len(profile)} taps; lower --taps from {taps}")
        taps = len(profile)
    chosen = strongest_taps(profile, taps)
    amplitude = float(np.sqrt(profiles[..., chosen].sum()))
    every = -(-count * rx * tx * taps // _MAX_ELEMENTS)
    step = max(_RUN_ELEMENTS // int(np.prod(channel.H.shape[1:])), 1)
    starts = range(0, count, every * step)
    index = np.concatenate([np.arange(at, min(at + step, count)) for at in starts])
    tensors = np.empty((len(index), rx, tx, taps), np.complex64)
    for number, at in enumerate(starts):
        block = channel.H[at : at + step]
        block = block[..., chosen] if binning is None else block @ binning[:, chosen]
        tensors[number * step : (number + 1) * step] = scaled(block, amplitude)
    return Selection(
        tensors=tensors,
        amplitude=amplitude,
        index=index,
        groups=_groups(channel, index),
        taps=chosen,
        link_profiles=profiles,
        delay_profile=delay_profile,
        delays_s=delays_s,
        tap_noise=_evident_noise(profile) if tap_noise is None else tap_noise,
        binning=binning,
    )


def _profiles(channel: Channel, binning: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Each link's mean power (rx, tx, delay), and the profile for delay figures (delay,)."""
    like_timing = channel.H.like_timing if isinstance(channel.H, AlignedTaps) else None
    total = like_total = 0.0
    for place, block in channel.blocks():
        block = block if binning is None else block @ binning
        total = total + summed_power(block)
        if like_timing is not None:
            like_total = like_total + summed_power(block[like_timing[place]])
    links = np.asarray(total) / channel.H.shape[0]
    like = links if like_timing is None else np.asarray(like_total) / columns.total(like_timing)
    return links, like.mean(axis=(0, 1))


def scaled(tensors: np.ndarray, amplitude: float) -> np.ndarray:
    """`tensors` over `amplitude`, as complex64."""
    # Part by part, since NumPy would do a complex division, which is several times slower.
    parts = np.ascontiguousarray(tensors).view(tensors.real.dtype)
    return (parts / amplitude).astype(np.float32, copy=False).view(np.complex64)


def _binning(channel: Channel, bin_s: float, peak: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix (delay, bins) that narrows the band to 1 / `bin_s`, and the bins' delays."""
    spacing_s = channel.spacing_s
    factor = bin_s / spacing_s if spacing_s else 0.0
    if channel.delays_s is None or factor < 0.999 or abs(factor - round(factor)) > 1e-3:
        known = f"{spacing_s * 1e9:.6g} ns" if spacing_s else "unknown; give --tap-spacing"
        raise SounderError(f"the bin must be a whole multiple of the tap spacing, which is {known}")
    if factor > len(channel.delays_s) / 2:
        raise SounderError(
            f"a bin of {bin_s:g} s is wider than the channel; give its unit, as in 500ns"
        )
    # One bin sits on the strongest tap, so that a lone path stays a lone tap.
    kept = np.arange(peak % round(factor), len(channel.delays_s), round(factor))
    weights = np.sinc((np.arange(len(channel.delays_s))[:, None] - kept) / round(factor))
    return weights.astype(np.float32), channel.delays_s[kept]


def _evident_noise(profile: np.ndarray) -> float | None:
    """The level of the quietest taps, if they form a floor well below the peak."""
    if len(profile) < 16:
        return None
    lowest, quartile = np.quantile(profile, [0.1, 0.25])
    is_floor = 0 < quartile < 2 * lowest and quartile < 0.1 * profile.max()
    return float(lowest) if is_floor else None


def _groups(channel: Channel, index: np.ndarray) -> np.ndarray:
    if channel.snapshot is None and channel.times_s is None:
        return np.arange(len(index))
    labels = np.zeros(len(index)) if channel.snapshot is None else channel.snapshot[index]
    labels = np.unique(labels, return_inverse=True)[1]
    if channel.times_s is None:
        return labels
    times_s = channel.times_s[index]
    start_s, end_s = np.full(labels.max() + 1, np.inf), np.full(labels.max() + 1, -np.inf)
    np.minimum.at(start_s, labels, times_s)
    np.maximum.at(end_s, labels, times_s)
    span_s = (end_s - start_s)[labels]
    pieces = np.maximum(span_s // _GROUP_S, 1)
    piece = np.minimum((times_s - start_s[labels]) * pieces // (span_s + 1e-12), pieces - 1)
    return np.unique(labels * (piece.max() + 1) + piece, return_inverse=True)[1]
