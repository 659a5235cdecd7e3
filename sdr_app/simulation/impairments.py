"""Faults of real radios, for the emulator. docs/data-quality.md says how each is handled.

A fault acts at one or more of four places: on the transmitted period, on the clocks, on the
receive filter, and on the received samples once they hold their noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import fft, optimize

from sdr_app.errors import SounderError


@dataclass(frozen=True)
class Reception:
    """What a fault may know of the samples that it is given.

    Attributes:
        start_sample: the first one's number, counted from time 0.
        rms: the level that the receiver's gain was set for, full scale being 1.
        healthy: makes the period (rx, samples) that a sound radio takes from a given sample on.
    """

    start_sample: int
    sample_rate_hz: float
    rms: float
    healthy: Callable[[int], np.ndarray]

    def times_s(self, samples: np.ndarray) -> np.ndarray:
        return (self.start_sample + np.arange(samples.shape[1])) / self.sample_rate_hz


@dataclass(frozen=True)
class Fault:
    """A radio with nothing wrong; each kind of fault overrides the places where it acts.

    Attributes:
        size: how bad it is; `meaning` gives the unit.
        chains: the chains that have it, from 0. By default, a choice typical of the kind.
        seed: fixes whatever else is arbitrary, such as phases.
    """

    size: float
    chains: tuple[int, ...] | None = None
    seed: int = 0

    meaning: ClassVar[str]
    typical: ClassVar[float]
    #: The smallest and the largest size that make sense.
    sizes: ClassVar[tuple[float, float]]
    #: The chains that have it by default.
    usual_chains: ClassVar[slice] = slice(None)
    #: Whether the two ends no longer share a clock.
    free_running: ClassVar[bool] = False

    def transmitted(self, period: np.ndarray, sample_rate_hz: float) -> np.ndarray:
        """The period (tx, samples) as it leaves the antennas."""
        return period

    def clock_ppm(self, receivers: int, transmitters: int) -> np.ndarray:
        """By how much each link's transmitter runs fast against its receiver, (rx, tx)."""
        return np.zeros((receivers, transmitters))

    def receive_filter(self, cycles_per_sample: np.ndarray) -> np.ndarray:
        """The amplitude response that both signal and noise pass through."""
        return np.ones_like(cycles_per_sample)

    def received(self, samples: np.ndarray, reception: Reception) -> np.ndarray:
        """The samples (rx, n) as the converter hands them over."""
        return samples

    def affected(self, count: int) -> np.ndarray:
        """Which of `count` chains have the fault, as a column (count, 1) of booleans."""
        chains = np.zeros((count, 1), bool)
        chains[self.usual_chains if self.chains is None else list(self.chains)] = True
        return chains

    def _phases(self, count: int) -> np.ndarray:
        return np.exp(2j * np.pi * np.random.default_rng(self.seed).random((count, 1)))


class Image(Fault):
    """IQ imbalance: y = x + b conj(x)."""

    meaning, typical, sizes = "the image in dB", -30.0, (-100.0, 0.0)

    def received(self, samples: np.ndarray, reception: Reception) -> np.ndarray:
        image = 10 ** (self.size / 20) * self._phases(len(samples)) * self.affected(len(samples))
        return samples + image * self._envelope(reception.times_s(samples)) * samples.conj()

    def _envelope(self, times_s: np.ndarray) -> np.ndarray:
        return np.ones(1)


class SettlingImage(Image):
    """An image that the radio's own correction takes out with a time constant of 0.1 s."""

    meaning, typical = "the image in dB at the start", -25.0

    def _envelope(self, times_s: np.ndarray) -> np.ndarray:
        return np.exp(-times_s / 0.1)


class Spur(Fault):
    """A tone within an eighth of the sample rate of the carrier, but not on it."""

    meaning, typical, sizes = "the tone in dBc", -10.0, (-100.0, 15.0)

    def received(self, samples: np.ndarray, reception: Reception) -> np.ndarray:
        rng = np.random.default_rng(self.seed)
        tone_hz = rng.choice([-1, 1]) * rng.uniform(0.01, 0.125) * reception.sample_rate_hz
        tone = np.exp(2j * np.pi * tone_hz * reception.times_s(samples))
        amplitude = reception.rms * 10 ** (self.size / 20) * self.affected(len(samples))
        return samples + amplitude * self._phases(len(samples)) * tone


class Crystal(Fault):
    """Both ends run on their own crystals, which set both carrier and sample clock."""

    meaning, typical, sizes = "the clocks' difference in ppm", 40.0, (-200.0, 200.0)
    free_running = True

    def clock_ppm(self, receivers: int, transmitters: int) -> np.ndarray:
        return np.full((receivers, transmitters), self.size)


class BoardOffset(Fault):
    """A receive board that is off the shared reference."""

    meaning, typical, sizes = "the board's error in ppm", 0.3, (-50.0, 50.0)

    def affected(self, count: int) -> np.ndarray:
        if self.chains is None:
            return np.arange(count)[:, None] >= (count + 1) // 2
        return super().affected(count)

    def clock_ppm(self, receivers: int, transmitters: int) -> np.ndarray:
        return self.size * self.affected(receivers) * np.ones(transmitters)


class TxBoardOffset(BoardOffset):
    """A transmit board that is off the shared reference."""

    def clock_ppm(self, receivers: int, transmitters: int) -> np.ndarray:
        return super().clock_ppm(transmitters, receivers).T


class Agc(Fault):
    """Each chain takes a new gain every 0.1 s, which is between the default snapshots."""

    meaning, typical, sizes = "the largest change in dB", 6.0, (0.0, 20.0)
    hold_s: ClassVar[float] = 0.1

    def received(self, samples: np.ndarray, reception: Reception) -> np.ndarray:
        holds = np.floor(reception.times_s(samples) / self.hold_s + 0.5).astype(int)
        draws = [
            np.random.default_rng([self.seed, hold]).uniform(-1, 1, len(samples))
            for hold in range(holds[0], holds[-1] + 1)
        ]
        gains = 10 ** (self.size * np.transpose(draws) * self.affected(len(samples)) / 20)
        return samples * gains[:, holds - holds[0]]


class FastAgc(Agc):
    """Each chain takes a new gain every 3.3 ms, which is within snapshots and periods."""

    hold_s = 3.3e-3


class Conjugated(Crystal):
    """I and Q swapped on every second receive chain."""

    typical = 1.0
    usual_chains = slice(1, None, 2)

    def received(self, samples: np.ndarray, reception: Reception) -> np.ndarray:
        return np.where(self.affected(len(samples)), 1j * samples.conj(), samples)


class Copied(Fault):
    """A receive chain carries the samples of the one before it."""

    meaning, typical, sizes = "the copy's gain in dB", 0.0, (-20.0, 20.0)
    usual_chains = slice(1, 2)

    def received(self, samples: np.ndarray, reception: Reception) -> np.ndarray:
        copy = 10 ** (self.size / 20) * np.roll(samples, 1, axis=0)
        return np.where(self.affected(len(samples)), copy, samples)


class CopiedI(Copied):
    """Only its I is copied."""

    def received(self, samples: np.ndarray, reception: Reception) -> np.ndarray:
        return super().received(samples, reception).real + 1j * samples.imag


class FewBits(Fault):
    """A converter, or a sample format, whose steps are large against the signal."""

    meaning, typical, sizes = "the signal's RMS in steps", 1.3, (0.3, 1e4)

    def received(self, samples: np.ndarray, reception: Reception) -> np.ndarray:
        step = reception.rms / self.size
        return np.where(self.affected(len(samples)), np.round(samples / step) * step, samples)


class Compression(Fault):
    """The transmit amplifiers saturate smoothly."""

    meaning, typical, sizes = "the peaks' compression in dB", 3.0, (0.01, 20.0)

    def transmitted(self, period: np.ndarray, sample_rate_hz: float) -> np.ndarray:
        peak = np.abs(period).max(axis=1, keepdims=True)
        return np.where(self.affected(len(period)), self._compressed(period, peak), period)

    def _compressed(self, values: np.ndarray, peak: np.ndarray | float) -> np.ndarray:
        """A tanh curve on the envelope, driven so that `peak` loses `size` dB."""
        drive = optimize.brentq(lambda x: math.tanh(x) / x - 10 ** (-self.size / 20), 1e-6, 1e3)
        envelope = drive * np.abs(values) / peak + 1e-12
        return values * np.tanh(envelope) / envelope


class RxCompression(Compression):
    """The receive amplifiers saturate smoothly; a peak is three times the RMS."""

    def transmitted(self, period: np.ndarray, sample_rate_hz: float) -> np.ndarray:
        return period

    def received(self, samples: np.ndarray, reception: Reception) -> np.ndarray:
        compressed = self._compressed(samples, 3 * reception.rms)
        return np.where(self.affected(len(samples)), compressed, samples)


class TxSkew(Fault):
    """Every second transmitter is late."""

    meaning, typical, sizes = "the delay in ns", 200.0, (-1e6, 1e6)
    usual_chains = slice(1, None, 2)

    def transmitted(self, period: np.ndarray, sample_rate_hz: float) -> np.ndarray:
        late_s = self.size * 1e-9 * self.affected(len(period))
        frequencies_hz = fft.fftfreq(period.shape[1], 1 / sample_rate_hz)
        return fft.ifft(fft.fft(period) * np.exp(-2j * np.pi * late_s * frequencies_hz))


class Droop(Fault):
    """A fourth-order CIC filter at both ends, with no half-band filter after it."""

    meaning, typical, sizes = "the filters' ratio", 25.0, (1.0, 4096.0)

    def receive_filter(self, cycles_per_sample: np.ndarray) -> np.ndarray:
        return (np.sinc(cycles_per_sample) / np.sinc(cycles_per_sample / self.size)) ** 4

    def transmitted(self, period: np.ndarray, sample_rate_hz: float) -> np.ndarray:
        return fft.ifft(fft.fft(period) * self.receive_filter(fft.fftfreq(period.shape[1])))


class StaleStart(Fault):
    """The stream begins with samples that an earlier capture left in a buffer."""

    meaning, typical, sizes = "their length in periods", 1.3, (0.0, 1000.0)

    def received(self, samples: np.ndarray, reception: Reception) -> np.ndarray:
        length = samples.shape[1]
        stale = reception.start_sample + np.arange(length) < self.size * length
        if not stale.any():
            return samples
        # That capture had another timing, and its chains had other phases.
        elsewhen = int(np.random.default_rng(self.seed).integers(length // 8, length // 2))
        earlier = self._phases(len(samples)) * reception.healthy(reception.start_sample + elsewhen)
        return np.where(stale, earlier, samples)


FAULTS: dict[str, type[Fault]] = {
    "image": Image,
    "settling-image": SettlingImage,
    "spur": Spur,
    "crystal": Crystal,
    "board-offset": BoardOffset,
    "tx-board-offset": TxBoardOffset,
    "agc": Agc,
    "fast-agc": FastAgc,
    "conjugated": Conjugated,
    "copied": Copied,
    "copied-i": CopiedI,
    "few-bits": FewBits,
    "compression": Compression,
    "rx-compression": RxCompression,
    "tx-skew": TxSkew,
    "droop": Droop,
    "stale": StaleStart,
}


def parse_fault(text: str) -> Fault:
    """The fault that `image` or `image=-25` stands for."""
    name, has_size, size_text = (part.strip() for part in text.partition("="))
    if name.lower() not in FAULTS:
        raise SounderError(f"there is no fault {name!r}; choose from {', '.join(FAULTS)}")
    kind = FAULTS[name.lower()]
    try:
        size = float(size_text) if has_size else kind.typical
    except ValueError:
        size = math.nan
    if not kind.sizes[0] <= size <= kind.sizes[1]:
        raise SounderError(
            f"cannot use {text!r}: after the = comes {kind.meaning}, from {kind.sizes[0]:g} to "
            f"{kind.sizes[1]:g}, as in {name}={kind.typical:g}"
        )
    return kind(size)
