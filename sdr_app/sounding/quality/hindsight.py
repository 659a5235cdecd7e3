"""The verdicts on periods that only later periods can give. They mark, and erase nothing."""

import numpy as np

from sdr_app.records.periods import Reason
from sdr_app.sounding import thresholds
from sdr_app.sounding.quality.noise_model import noisy_start

# The first periods are judged against this many, so that memory stays flat.
_COMPARED_PERIODS = 1024


class Hindsight:
    """Remembers which periods, counted from a location's first, may have to be marked.

    Attributes:
        burst_edges: how often the code was seen to start or stop.
    """

    def __init__(self, period_s: float) -> None:
        self._longest_noisy_start = thresholds.STEADY_NOISE_S / period_s
        self.burst_edges = 0
        self._accepted: list[list[int]] = []
        self._codeless: list[list[int]] = []
        self._revoked: list[tuple[int, int, int]] = []
        self._first: list[tuple[int, np.ndarray]] = []

    @property
    def has_bursts(self) -> bool:
        """One edge could be a transmitter that was switched on late, or that died."""
        return self.burst_edges >= 2

    def note_accepted(
        self, first: int, noise: np.ndarray, signal: np.ndarray, variation: np.ndarray
    ) -> None:
        """The periods from `first` on were kept, with these powers (periods, rx)."""
        _extend(self._accepted, first, first + len(noise))
        room = min(_COMPARED_PERIODS - len(self._first), len(noise))
        powers = np.stack([noise[:room], signal[:room], variation[:room]], axis=1)
        self._first += enumerate(powers, first)

    def note_codeless(self, period: int) -> None:
        _extend(self._codeless, period, period + 1)

    def revoke_all(self, reason: Reason) -> None:
        self._revoked += [(int(reason), first, stop) for first, stop in self._accepted]
        self._accepted, self._first = [], []

    def revoked(self) -> tuple[tuple[int, int, int], ...]:
        """(reason, first, stop) runs of periods."""
        found = list(self._revoked)
        if self._first:
            periods, powers = (np.array(each) for each in zip(*self._first, strict=True))
            noisy: list[list[int]] = []
            if (count := noisy_start(*powers.swapaxes(0, 1))) <= self._longest_noisy_start:
                for period in periods[:count].tolist():
                    _extend(noisy, period, period + 1)
            found += [(int(Reason.INTERFERENCE), first, stop) for first, stop in noisy]
        if self.has_bursts:
            # What lies between bursts is no fault, whether it is noise or other traffic.
            found += [(int(Reason.SILENCE), first, stop) for first, stop in self._codeless]
        return tuple(found)


def _extend(runs: list[list[int]], first: int, stop: int) -> None:
    if runs and runs[-1][1] == first:
        runs[-1][1] = stop
    else:
        runs.append([first, stop])
