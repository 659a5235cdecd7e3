"""What the receiver of a switched array samples."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy import fft

from sdr_app.records.chunk import Chunk
from sdr_app.simulation.channels import SimulatedChannel
from sdr_app.simulation.emulator import Impairments
from sdr_app.waveforms.switching import ScanSchedule
from sdr_app.waveforms.waveform import Waveform

# Straight lines between instants this many radians apart follow a phasor to -80 dB.
_STEP_RAD = 0.03
#: The switches use this share of the time that the schedule gives them to settle.
_SETTLING_SHARE = 0.8


class ScanEmulator:
    """Makes received scans, from radios without faults. The channel has a gain for every link.

    Attributes:
        gain: the receiver's gain; measured taps are the channel's times this.
    """

    def __init__(
        self,
        waveform: Waveform,
        schedule: ScanSchedule,
        channel: SimulatedChannel,
        impairments: Impairments,
        seed: int,
    ) -> None:
        self._waveform, self._schedule, self._channel = waveform, schedule, channel
        self._impairments, self._rng = impairments, np.random.default_rng(seed)
        spectrum = fft.fft(waveform.period, norm="forward")
        self._used = np.flatnonzero(np.abs(spectrum).max(axis=0) > 1e-5 * np.abs(spectrum).max())
        self._sent = spectrum[:, self._used]
        self._hz = fft.fftfreq(waveform.samples, 1 / waveform.sample_rate_hz)[self._used]
        delays_s = channel.delays_s + impairments.clock_offset_s
        self._ramps = np.exp(-2j * np.pi * np.outer(delays_s, self._hz)).astype(np.complex64)
        self._drift_hz = impairments.drift_ppm * 1e-6 * self._hz

        level = 10 ** (impairments.level_dbfs / 10)
        heard = np.array([self._heard(time_s) for time_s in np.linspace(0, 0.4, 9)])
        self.gain = float(np.sqrt(level / np.mean(np.sum(np.abs(heard) ** 2, axis=-1))))
        in_band = waveform.chip_rate_hz / waveform.sample_rate_hz
        self._noise_rms = np.float32(np.sqrt(level / in_band / 10 ** (impairments.snr_db / 10) / 2))

    def _heard(self, time_s: float) -> np.ndarray:
        """The spectrum (dwell, rx chain, bins) that each dwell would have at `time_s`."""
        schedule, transmitters = self._schedule, self._waveform.transmitters
        links = self._channel.gains_at(time_s).astype(np.complex64) @ self._ramps
        links = links.reshape(-1, schedule.rx_ports, transmitters, schedule.tx_ports, len(self._hz))
        return np.einsum("cptqk,tk->pqck", links, self._sent).reshape(
            schedule.dwells, len(links), -1
        )

    def scan(self, start_s: Fraction) -> np.ndarray:
        """The samples (rx chain, n) of a scan that starts this long after time 0."""
        schedule, rate_hz = self._schedule, self._waveform.sample_rate_hz
        first, count = round(start_s * schedule.sample_rate_hz), schedule.scan_samples
        steps = math.ceil(2 * np.pi * self._channel.max_doppler_hz * count / rate_hz / _STEP_RAD)
        nodes = np.linspace(0, count, max(steps, 1) + 1)
        heard = [self._heard((first + node) / rate_hz) for node in nodes]

        def period_at(dwell: int, sample: int) -> np.ndarray:
            node = min(int(sample / nodes[1]), len(nodes) - 2)
            share = sample / nodes[1] - node
            spectrum = np.zeros((len(heard[0][dwell]), self._waveform.samples), np.complex64)
            drift = np.exp(2j * np.pi * self._drift_hz * (first + sample) / rate_hz)
            between = (1 - share) * heard[node][dwell] + share * heard[node + 1][dwell]
            spectrum[:, self._used] = self.gain * between * drift
            return fft.ifft(spectrum, norm="forward")

        fastest_hz = self._channel.max_doppler_hz + np.abs(self._drift_hz).max()
        reach = max(int(_STEP_RAD * rate_hz / (2 * np.pi * fastest_hz + 1e-3)), 1)
        settling = _SETTLING_SHARE * float(schedule.settle_s) * rate_hz
        edges = np.linspace(0, count, schedule.dwells + 1).round().astype(int)
        samples = np.empty((len(heard[0][0]), count), np.complex64)
        for dwell in range(schedule.dwells):
            for start in range(edges[dwell], edges[dwell + 1], reach):
                stop = min(start + reach, edges[dwell + 1])
                places = (first + np.arange(start, stop)) % self._waveform.samples
                before, after = (period_at(dwell, at).take(places, axis=1) for at in (start, stop))
                share = np.linspace(0, 1, stop - start, endpoint=False, dtype=np.float32)
                samples[:, start:stop] = before + (after - before) * share
            opening = np.linspace(0, 1, int(settling), dtype=np.float32)
            samples[:, edges[dwell] : edges[dwell] + len(opening)] *= opening
        return self._sampled(samples, first)

    def _sampled(self, samples: np.ndarray, first: int) -> np.ndarray:
        """With the carrier offset and the noise, within a converter's full scale."""
        step = self._impairments.carrier_offset_hz / self._waveform.sample_rate_hz
        turns = (step * first % 1 + step * np.arange(samples.shape[1])) % 1
        radians = (2 * np.pi * turns).astype(np.float32)
        samples *= np.cos(radians) + np.complex64(1j) * np.sin(radians)
        values = samples.view(np.float32)
        values += self._noise_rms * self._rng.standard_normal(values.shape, np.float32)
        return np.clip(values, -1, 1, out=values).view(np.complex64)

    def chunks(self, scans: int, not_before_s: Fraction = Fraction(0)) -> Iterator[Chunk]:
        """Consecutive scans, stamped from `not_before_s` on. The channel starts at its time 0."""
        schedule = self._schedule
        # Both the waveform and the scans must be at their start when the channel's time is 0.
        period_s, interval_s = self._waveform.period_s, schedule.interval_s
        together_s = (period_s / interval_s).numerator * interval_s
        origin_s = math.ceil(not_before_s / together_s) * together_s
        for number in range(scans):
            start_s = round(number * interval_s * schedule.sample_rate_hz) / schedule.sample_rate_hz
            yield Chunk(self.scan(start_s), origin_s + start_s, True)
