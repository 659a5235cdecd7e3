"""Time-varying multipath channels, as gains at a fixed set of delays."""

from abc import ABC, abstractmethod

import numpy as np


class SimulatedChannel(ABC):
    """Attributes: `delays_s` (delays,) and `max_doppler_hz`."""

    delays_s: np.ndarray
    max_doppler_hz: float

    @abstractmethod
    def gains_at(self, time_s: float) -> np.ndarray:
        """Complex gains (rx, tx, delays)."""

    def taps(
        self, time_s: float, delays_s: np.ndarray, chip_rate_hz: float, rolloff: float
    ) -> np.ndarray:
        """The true tensor (rx, tx, delay): the channel seen through a raised cosine."""
        chips = (delays_s[None] - self.delays_s[:, None]) * chip_rate_hz
        edge = np.pi / 4 * (np.sinc(rolloff * chips + 0.5) + np.sinc(rolloff * chips - 0.5))
        return self.gains_at(time_s) @ (np.sinc(chips) * edge)


class RayChannel(SimulatedChannel):
    """A sum of rays, each with a delay (rays,), gains (rays, rx, tx) and a Doppler shift."""

    def __init__(self, delays_s: np.ndarray, gains: np.ndarray, doppler_hz: np.ndarray) -> None:
        self.delays_s, which = np.unique(delays_s, return_inverse=True)
        self._members = (which[:, None] == np.arange(len(self.delays_s))).astype(complex)
        self._gains, self._doppler_hz = np.moveaxis(gains, 0, -1), doppler_hz
        self.max_doppler_hz = float(np.abs(doppler_hz).max())

    def gains_at(self, time_s: float) -> np.ndarray:
        return (self._gains * np.exp(2j * np.pi * self._doppler_hz * time_s)) @ self._members


class SteppedChannel(SimulatedChannel):
    """Plays `tensors` (snapshot, rx, tx, tap) one after another, each held for `hold_s`."""

    max_doppler_hz = 0.0

    def __init__(self, tensors: np.ndarray, delays_s: np.ndarray, hold_s: float) -> None:
        self._tensors, self.delays_s, self._hold_s = tensors, delays_s, hold_s

    def gains_at(self, time_s: float) -> np.ndarray:
        return self._tensors[min(int(time_s / self._hold_s), len(self._tensors) - 1)]
