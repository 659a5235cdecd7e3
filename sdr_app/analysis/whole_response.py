"""A sample of a location's tensors with all their taps, for the figures that need more than D."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdr_app.analysis.selection import Selection, scaled
from sdr_app.metrics.deconvolution import likeliest_pulse
from sdr_app.metrics.delay import summed_power
from sdr_app.metrics.denoising import still_averages
from sdr_app.metrics.noise import chance_level
from sdr_app.records.channel import Channel, tensors_at
from sdr_app.records.pulse import Pulse

_ELEMENTS = 1 << 20
_FEWEST_TENSORS, _MOST_TENSORS = 8, 8192
# Neighbours are read together: that is quicker from disk, and lets still periods be averaged.
_RUN_TENSORS = 8


@dataclass(frozen=True, eq=False)
class WholeResponse:
    """Tensors (n, rx, tx, delay) over the whole window, on the scale of `Selection.tensors`.

    Attributes:
        groups: (n,) as in `Selection`.
        noise: the noise variance of one tap; 0 if unknown.
        like_timing: (n,) False where a drifting channel lay elsewhere between the taps.
        pulse: the pulse, if the channel states it.
    """

    tensors: np.ndarray
    groups: np.ndarray
    noise: float
    like_timing: np.ndarray
    pulse: Pulse | None

    @classmethod
    def of(cls, channel: Channel, chosen: Selection) -> "WholeResponse":
        count = len(chosen.index)
        most = np.clip(_ELEMENTS // np.prod(channel.H.shape[1:]), _FEWEST_TENSORS, _MOST_TENSORS)
        picked = np.arange(count)
        if count > most:
            run = _RUN_TENSORS if most >= _RUN_TENSORS**2 else 1
            starts = np.linspace(0, count - run, most // run).astype(int)
            picked = (starts[:, None] + np.arange(run)).ravel()
        index = chosen.index[picked]
        tensors = tensors_at(channel.H, index)
        tensors = tensors if chosen.binning is None else tensors @ chosen.binning
        like_timing = getattr(channel.H, "like_timing", np.ones(channel.H.shape[0], bool))[index]
        return cls(
            scaled(tensors, chosen.amplitude),
            chosen.groups[picked],
            chosen.scaled_noise,
            like_timing if like_timing.any() else ~like_timing,
            # Wider bins are cut from the flat middle of the band.
            channel.pulse if chosen.binning is None else Pulse(),
        )

    @cached_property
    def profile(self) -> np.ndarray:
        return summed_power(self.tensors).mean(axis=(0, 1)) / len(self.tensors)

    @cached_property
    def signal_span(self) -> tuple[int, np.ndarray]:
        """The first tap that stands out from the noise, and the tensors from there to the last.

        The taps between them that hold only noise are set to zero.
        """
        draws, peak = self.tensors[..., 0].size, self.profile.max()
        level = self.noise * max(chance_level(draws, len(self.profile)), 1.5)
        is_signal = self.profile >= np.clip(level, 1e-7 * peak, peak)
        first, last = np.flatnonzero(is_signal)[[0, -1]]
        return int(first), self.tensors[..., first : last + 1] * is_signal[first : last + 1]

    @cached_property
    def steady(self) -> tuple[np.ndarray, float]:
        """The tensors of like timing, with still periods averaged, and their noise per tap.

        Each is weighted by the root of its share of the periods, which keeps the noise even.
        """
        kept = self.like_timing
        means, counts = still_averages(self.tensors[kept], self.groups[kept], self.noise)
        weights = np.sqrt(counts / counts.mean()).astype(np.float32)
        return means * weights[:, None, None, None], self.noise / counts.mean()

    def threshold(self, threshold_db: float) -> float:
        """The least mean power that a tap of `steady` must have to count in a delay figure."""
        tensors, noise = self.steady
        # One stray tap far from the rest would swamp a second moment, so chance must be remote.
        chance = chance_level(tensors[..., 0].size, 100 * len(self.profile))
        return max(self.profile.max() * 10 ** (-threshold_db / 10), noise * max(chance, 1.5))

    def with_pulse(self, threshold_db: float) -> tuple[Pulse, np.ndarray]:
        """The stated pulse or else the likeliest, and `steady`'s responses (draws, delay) to it."""
        tensors, noise = self.steady
        responses = tensors.reshape(-1, tensors.shape[3])
        if self.pulse:
            return self.pulse, responses
        return likeliest_pulse(responses, noise, self.threshold(threshold_db))
