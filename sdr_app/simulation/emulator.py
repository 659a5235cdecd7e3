"""What a receiver samples: a periodic signal through a channel, with clock errors and noise."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import fft

from sdr_app.simulation.channels import SimulatedChannel
from sdr_app.simulation.impairments import Fault, Reception

_INTERPOLATION_ERROR = 1e-4


@dataclass(frozen=True)
class Impairments:
    """What the two radios add.

    Attributes:
        snr_db: per chip at each receive antenna, all transmitters together.
        drift_ppm: by how much the transmitter's sample clock runs fast.
        clock_offset_s: by how much it runs late at time 0.
        level_dbfs: the received mean square, as the receiver's gain would set it.
        faults: what else is wrong with them.
        carrier_hz: turns a faulty clock's ppm into a carrier offset.
    """

    snr_db: float = 35.0
    carrier_offset_hz: float = 0.0
    drift_ppm: float = 0.0
    clock_offset_s: float = 0.0
    level_dbfs: float = -20.0
    # A simulated location is recognised by this class's repr, so its recipe must name the faults.
    faults: tuple[Fault, ...] = field(default=(), repr=False)
    carrier_hz: float = field(default=2135e6, repr=False)

    def facts(self) -> dict[str, Any]:
        """Every setting, as JSON values."""
        return vars(self) | {"faults": [repr(fault) for fault in self.faults]}


@dataclass(frozen=True)
class _Clocks:
    """The `links` (rx, tx) whose two ends differ by one carrier offset and one drift.

    Attributes:
        nodes_s: the instants in a period at which the channel is frozen.
        weights: (nodes, samples) interpolate between them, and turn the carrier.
    """

    links: np.ndarray
    carrier_offset_hz: float
    drift_ppm: float
    nodes_s: np.ndarray
    weights: np.ndarray


class Emulator:
    """Makes received samples one period at a time, for any stretch of time.

    The input is periodic, so a channel frozen at one instant is exact per frequency bin.
    Change within a period, by Doppler shift or clock drift, is interpolated between a few
    such instants to -80 dB.

    Args:
        period: one transmitted period (tx, samples), starting at time 0.

    Attributes:
        gain: the receiver's gain; measured taps are the channel's times this.
    """

    def __init__(
        self,
        period: np.ndarray,
        sample_rate_hz: float,
        chip_rate_hz: float,
        channel: SimulatedChannel,
        impairments: Impairments,
        seed: int,
    ) -> None:
        self._rate_hz, self._channel, self._impairments = sample_rate_hz, channel, impairments
        self._rng = np.random.default_rng(seed)
        self._length = length = period.shape[1]
        self._filter = np.ones(length)
        clock_ppm = np.zeros(channel.gains_at(0.0).shape[:2])
        for fault in impairments.faults:
            period = fault.transmitted(period, sample_rate_hz).astype(np.complex64)
            self._filter *= fault.receive_filter(fft.fftfreq(length))
            clock_ppm += fault.clock_ppm(*clock_ppm.shape)
        spectrum = fft.fft(period) * self._filter.astype(np.float32)
        self._used = np.flatnonzero(np.abs(spectrum).max(axis=0) > 1e-5 * np.abs(spectrum).max())
        self._spectrum = spectrum[:, self._used]
        self._frequencies_hz = fft.fftfreq(length, 1 / sample_rate_hz)[self._used]
        delays_s = channel.delays_s + impairments.clock_offset_s
        self._ramps = np.exp(-2j * np.pi * np.outer(delays_s, self._frequencies_hz)).astype(
            np.complex64
        )
        self._clocks = [self._clocks_of(clock_ppm == ppm, ppm) for ppm in np.unique(clock_ppm)]

        self.gain = 1.0
        power = np.mean(
            [
                np.abs(sum(self._frozen(clocks, time_s, 0) for clocks in self._clocks)) ** 2
                for time_s in np.linspace(0, 0.4, 9)
            ]
        )
        level = 10 ** (impairments.level_dbfs / 10)
        self.gain = float(np.sqrt(level / power)) if power else 0.0
        noise = level * sample_rate_hz / chip_rate_hz / 10 ** (impairments.snr_db / 10)
        self._noise_rms = np.float32(np.sqrt(noise / 2))

    def _clocks_of(self, links: np.ndarray, extra_ppm: float) -> _Clocks:
        impairments, length = self._impairments, self._length
        drift_ppm = impairments.drift_ppm + extra_ppm
        offset_hz = impairments.carrier_offset_hz + extra_ppm * 1e-6 * impairments.carrier_hz
        drift_hz = abs(drift_ppm) * 1e-6 * np.abs(self._frequencies_hz).max()
        reach = np.pi * (self._channel.max_doppler_hz + drift_hz) * length / self._rate_hz
        count = 1
        while 2 * (reach / 2) ** count / math.factorial(count) > _INTERPOLATION_ERROR:
            count += 1
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        vander = np.polynomial.chebyshev.chebvander
        weights = vander(2 * np.arange(length) / length - 1, count - 1) @ np.linalg.inv(
            vander(nodes, count - 1)
        )
        carrier = np.exp(2j * np.pi * offset_hz * np.arange(length) / self._rate_hz)
        nodes_s = (nodes + 1) / 2 * length / self._rate_hz
        return _Clocks(
            links, offset_hz, drift_ppm, nodes_s, (weights.T * carrier).astype(np.complex64)
        )

    def _frozen(self, clocks: _Clocks, time_s: float, start_sample: int) -> np.ndarray:
        """A period (rx, samples) from `start_sample` on, if all stayed as it is at `time_s`."""
        gains = (self._channel.gains_at(time_s) * clocks.links[..., None]).astype(np.complex64)
        ahead_s = start_sample % self._length / self._rate_hz + clocks.drift_ppm * 1e-6 * time_s
        ramp = self.gain * np.exp(2j * np.pi * self._frequencies_hz * ahead_s)
        heard = np.zeros((len(gains), self._length), np.complex64)
        heard[:, self._used] = ((gains @ self._ramps) * self._spectrum).sum(axis=1) * ramp
        return fft.ifft(heard, overwrite_x=True)

    def _healthy(self, start_sample: int) -> np.ndarray:
        """Signal and noise (rx, samples), before the faults that act on samples."""
        start_s = start_sample / self._rate_hz
        shape = (len(self._clocks[0].links), 2 * self._length)
        out = (self._noise_rms * self._rng.standard_normal(shape, np.float32)).view(np.complex64)
        if np.ptp(self._filter):
            out = fft.ifft(fft.fft(out) * self._filter.astype(np.float32))
        for clocks in self._clocks:
            signal = sum(
                weight * self._frozen(clocks, start_s + at_s, start_sample)
                for at_s, weight in zip(clocks.nodes_s, clocks.weights, strict=True)
            )
            out += signal * np.complex64(np.exp(2j * np.pi * clocks.carrier_offset_hz * start_s))
        return out

    def received(self, start_sample: int) -> np.ndarray:
        """One period's worth of samples (rx, samples), from `start_sample` after time 0."""
        out = self._healthy(start_sample)
        rms = 10 ** (self._impairments.level_dbfs / 20)
        reception = Reception(start_sample, self._rate_hz, rms, self._healthy)
        for fault in self._impairments.faults:
            out = np.ascontiguousarray(fault.received(out, reception), np.complex64)
        values = out.view(np.float32)
        # A converter's full scale.
        return np.clip(values, -1, 1, out=values).view(np.complex64)
