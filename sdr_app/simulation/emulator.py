"""What a receiver samples: a periodic signal through a channel, with clock errors and noise."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from sdr_app.simulation.channels import SimulatedChannel

_INTERPOLATION_ERROR = 1e-4


@dataclass(frozen=True)
class Impairments:
    """What the two radios add.

    Attributes:
        snr_db: per chip at each receive antenna, all transmitters together.
        drift_ppm: by how much the transmitter's sample clock runs fast.
        clock_offset_s: by how much it runs late at time 0.
        level_dbfs: the received mean square, as the receiver's gain would set it.
    """

    snr_db: float = 35.0
    carrier_offset_hz: float = 0.0
    drift_ppm: float = 0.0
    clock_offset_s: float = 0.0
    level_dbfs: float = -20.0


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
        spectrum = fft.fft(period)
        self._used = np.flatnonzero(np.abs(spectrum).max(axis=0) > 1e-5 * np.abs(spectrum).max())
        self._spectrum = spectrum[:, self._used]
        self._frequencies_hz = fft.fftfreq(length, 1 / sample_rate_hz)[self._used]
        delays_s = channel.delays_s + impairments.clock_offset_s
        self._ramps = np.exp(-2j * np.pi * np.outer(delays_s, self._frequencies_hz)).astype(
            np.complex64
        )

        drift_hz = abs(impairments.drift_ppm) * 1e-6 * np.abs(self._frequencies_hz).max()
        reach = np.pi * (channel.max_doppler_hz + drift_hz) * length / sample_rate_hz
        count = 1
        while 2 * (reach / 2) ** count / math.factorial(count) > _INTERPOLATION_ERROR:
            count += 1
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        self._nodes_s = (nodes + 1) / 2 * length / sample_rate_hz
        vander = np.polynomial.chebyshev.chebvander
        weights = vander(2 * np.arange(length) / length - 1, count - 1) @ np.linalg.inv(
            vander(nodes, count - 1)
        )
        carrier = np.exp(
            2j * np.pi * impairments.carrier_offset_hz * np.arange(length) / sample_rate_hz
        )
        self._weights = (weights.T * carrier).astype(np.complex64)

        self.gain = 1.0
        power = np.mean([np.mean(np.abs(self._frozen(t, 0)) ** 2) for t in np.linspace(0, 0.4, 9)])
        level = 10 ** (impairments.level_dbfs / 10)
        self.gain = float(np.sqrt(level / power)) if power else 0.0
        noise = level * sample_rate_hz / chip_rate_hz / 10 ** (impairments.snr_db / 10)
        self._noise_rms = np.float32(np.sqrt(noise / 2))

    def _frozen(self, time_s: float, start_sample: int) -> np.ndarray:
        """A period (rx, samples) from `start_sample` on, if all stayed as it is at `time_s`."""
        gains = self._channel.gains_at(time_s).astype(np.complex64)
        ahead_s = (
            start_sample % self._length / self._rate_hz
            + self._impairments.drift_ppm * 1e-6 * time_s
        )
        ramp = self.gain * np.exp(2j * np.pi * self._frequencies_hz * ahead_s)
        heard = np.zeros((len(gains), self._length), np.complex64)
        heard[:, self._used] = ((gains @ self._ramps) * self._spectrum).sum(axis=1) * ramp
        return fft.ifft(heard, overwrite_x=True)

    def received(self, start_sample: int) -> np.ndarray:
        """One period's worth of samples (rx, samples), from `start_sample` after time 0."""
        start_s = start_sample / self._rate_hz
        parts = zip(self._nodes_s, self._weights, strict=True)
        out = np.sum(
            [weight * self._frozen(start_s + at_s, start_sample) for at_s, weight in parts], axis=0
        )
        out *= np.complex64(np.exp(2j * np.pi * self._impairments.carrier_offset_hz * start_s))
        values = out.view(np.float32)
        values += self._noise_rms * self._rng.standard_normal(values.shape, np.float32)
        # A converter's full scale.
        return np.clip(values, -1, 1, out=values).view(np.complex64)
