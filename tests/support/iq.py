"""Received IQ with known truth, made with plain NumPy and none of the product's signal code."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy import optimize, signal

from sdr_app.config.schema import ReceiverConfig, WaveformConfig
from sdr_app.records.chunk import Chunk
from sdr_app.sounding.correlator import Correlator
from sdr_app.sounding.snapshots import chunk_samples
from sdr_app.waveforms.waveform import build_waveform

CARRIER_HZ = 2135e6


@lru_cache
def waveform(**settings):
    return build_waveform(WaveformConfig(**settings))


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def raised_cosine(chips, rolloff=0.25):
    """The textbook pulse, in time."""
    chips = np.where(np.isclose(np.abs(2 * rolloff * chips), 1), chips + 1e-6, chips)
    return np.sinc(chips) * np.cos(np.pi * rolloff * chips) / (1 - (2 * rolloff * chips) ** 2)


@dataclass(frozen=True)
class Paths:
    """`gains` (path, rx, tx) at `delays` in chips, each with its own Doppler shift."""

    delays: np.ndarray
    gains: np.ndarray
    doppler_hz: np.ndarray

    def at(self, time_s):
        turn = np.exp(2j * np.pi * self.doppler_hz * time_s)
        return replace(self, gains=self.gains * turn[:, None, None])

    def taps(self, delays_chips):
        """The true tensor (rx, tx, delay) at the given delays."""
        pulses = raised_cosine(np.asarray(delays_chips)[None] - self.delays[:, None])
        return np.moveaxis(self.gains, 0, -1) @ pulses

    @property
    def power(self):
        return np.sum(np.abs(self.gains) ** 2) / self.gains.shape[1]


def some_paths(rng, rx=4, tx=4, delays=(0.0, 1.37, 2.81, 9.4), powers_db=(0, -4, -9, -45)):
    gains = gaussian(rng, len(delays), rx, tx) * 10 ** (np.array(powers_db)[:, None, None] / 20)
    return Paths(np.array(delays, float), 0.1 * gains, np.zeros(len(delays)))


def fading_paths(rng, doppler_hz, rx=4, tx=4):
    """Three clusters of six rays, with Doppler shifts from all around."""
    delays = np.repeat([0.0, 1.3, 3.6], 6) + rng.uniform(0, 0.2, 18)
    paths = some_paths(rng, rx, tx, delays, np.repeat([-8, -11, -16], 6))
    return replace(paths, doppler_hz=doppler_hz * np.cos(rng.uniform(0, 2 * np.pi, 18)))


@lru_cache
def _fourier_series(sent):
    return np.fft.fftshift(np.fft.fft(sent.period.astype(complex)), axes=1) / sent.samples


def receive(rng, sent, paths, count, *, start=0, snr_db=30, offset_hz=0.0, ppm=0.0):
    """`count` samples (rx, count) from sample `start` on, `sent` being a `Waveform`.

    The transmitter's clock runs fast by `ppm`. SNR is per chip, after the matched filter.
    """
    length = sent.samples
    bins = np.fft.fftshift(np.fft.fftfreq(length, 1 / length))
    index = start + np.arange(count)
    speed = 1 + ppm * 1e-6
    out = np.zeros((paths.gains.shape[1], count), np.complex64)
    for doppler_hz in np.unique(paths.doppler_hz):
        chosen = paths.doppler_hz == doppler_hz
        ramps = np.exp(-2j * np.pi * np.outer(paths.delays[chosen], bins) / sent.chips)
        heard = np.einsum(
            "prt,pk,tk->rk", paths.gains[chosen], ramps, _fourier_series(sent), optimize=True
        )
        if ppm:
            # The Fourier series summed exactly at the drifting sample times, by chirp-z.
            heard = heard * np.exp(2j * np.pi * bins * (start * speed % length) / length)
            part = signal.czt(heard, count, np.exp(2j * np.pi * speed / length))
            part *= np.exp(2j * np.pi * bins[0] * np.arange(count) * speed / length)
        else:
            period = np.fft.ifft(np.fft.ifftshift(heard, axes=1)) * length
            part = period.astype(np.complex64).take(index % length, axis=1)
        turns = (offset_hz + doppler_hz) * index / sent.sample_rate_hz
        angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        out += part * (np.cos(angles) + 1j * np.sin(angles))
    variance = paths.power * np.mean(np.abs(sent.period) ** 2) * length / sent.chips
    noise = rng.standard_normal((len(out), 2 * count), np.float32).view(np.complex64)
    return out + noise * np.float32(np.sqrt(variance / 2 * 10 ** (-snr_db / 10)))


def snapshots(rng, sent, paths, count=5, periods=7.8, start=None, **impairments):
    """The paper's schedule as a list of (first sample, samples)."""
    start = int(rng.integers(sent.samples)) if start is None else start
    starts = [start + round(i * 0.1 * sent.sample_rate_hz) for i in range(count)]
    length = int(periods * sent.samples)
    return [(at, receive(rng, sent, paths, length, start=at, **impairments)) for at in starts]


def correlate(sent, stretches, *, timed=True, config=None, **options):
    """Run the correlator; returns (rows, taps, summary), with revocations applied."""
    correlator = Correlator(sent, config or ReceiverConfig(), len(stretches[0][1]), **options)
    batches, step = [], chunk_samples(sent)
    for start, samples in stretches:
        time_s = Fraction(start) / Fraction(sent.sample_rate_hz) if timed else None
        for at in range(0, samples.shape[1], step):
            part = np.ascontiguousarray(samples[:, at : at + step], np.complex64)
            batches.append(correlator.process(Chunk(part, time_s, at == 0)))
    rows = np.concatenate([batch.rows for batch in batches])
    summary = correlator.finish()
    for reason, first, stop in summary.revoked:
        rows["reason"][first:stop] = reason
    widths = [(0, correlator.shape[2] - batch.taps.shape[3]) for batch in batches]
    padded = (np.pad(b.taps, [(0, 0)] * 3 + [w]) for b, w in zip(batches, widths, strict=True))
    return rows, np.concatenate(list(padded)), summary


def error_db(tensor, truth):
    """The error left after the best common phase, relative to the truth's energy."""
    turn = np.exp(1j * np.angle(np.vdot(truth, tensor)))
    return 10 * np.log10(
        np.sum(np.abs(tensor - turn * truth) ** 2) / np.sum(np.abs(truth) ** 2) + 1e-30
    )


def errors_db(taps, paths, times_s=None):
    """Each tensor's error against the truth, with one delay origin for all of them."""
    grid = np.arange(taps.shape[-1])
    times_s = np.zeros(len(taps)) if times_s is None else times_s
    middle = len(taps) // 2
    then = paths.at(times_s[middle])

    def misfit(origin):
        return error_db(taps[middle], then.taps(grid + origin))

    origins = np.arange(-24, 4, 0.25) + paths.delays.min()
    # Every origin's taps lie on one quarter-chip grid, so the sweeps evaluate the pulses only once.
    fine = then.taps(origins[0] + np.arange(len(origins) + 4 * len(grid)) / 4)
    best = min(range(len(origins)), key=lambda at: error_db(taps[middle], fine[..., at + 4 * grid]))
    rough = origins[best]
    bounds = (rough - 0.25, rough + 0.25)
    origin = optimize.minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-6}).x
    truths = (paths.at(time_s).taps(grid + origin) for time_s in times_s)
    return np.array([error_db(*pair) for pair in zip(taps, truths, strict=True)])
