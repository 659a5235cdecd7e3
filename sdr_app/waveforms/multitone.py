"""Equal tones on both sides of the carrier, with phases that keep the crest factor low."""

from functools import lru_cache

import numpy as np
from scipy import fft

from sdr_app.config.schema import WaveformConfig
from sdr_app.waveforms.spectrum import (
    Spectrum,
    samples_per_period,
    shifted_copies,
    signed_bins,
)

_ROUNDS = 60
# Each round cuts the peaks to this many times the RMS. The crest factor settles near 3 dB.
_CLIP_LEVEL = 1.15
_OVERSAMPLING = 4


@lru_cache(maxsize=16)
def _phases(tones: int, transmitter: int) -> np.ndarray:
    """Unit phasors on the `tones + 1` bins of a DFT, with none at the carrier.

    They start at random and not on the usual parabola, which would make a chirp: a chirp cannot
    tell a carrier offset from a delay. Clipping in time, and restoring the tones' magnitudes,
    then takes the peaks down.
    """
    # This generator's stream never changes, so both ends of a link get the same waveform.
    turns = np.random.RandomState(transmitter).random_sample(tones + 1)
    bins = signed_bins(tones + 1)
    phasors = np.exp(2j * np.pi * turns) * (bins != 0)
    for _ in range(_ROUNDS):
        padded = np.zeros(fft.next_fast_len(_OVERSAMPLING * tones), complex)
        padded[bins] = phasors
        signal = fft.ifft(padded, norm="forward") / np.sqrt(tones)
        clipped = signal / np.maximum(np.abs(signal) / _CLIP_LEVEL, 1)
        phasors = np.exp(1j * np.angle(fft.fft(clipped)[bins])) * (bins != 0)
    return phasors


def spectrum(config: WaveformConfig) -> Spectrum:
    """Every transmitter sends every tone; their phases tell the transmitters apart."""
    assert config.tones
    chips = config.tones + 1
    samples = samples_per_period(config, chips, 0)
    needed = 1 if config.family == "shifted" else config.transmitters
    phases = np.array([_phases(config.tones, transmitter) for transmitter in range(needed)])
    codes = np.fft.fft(shifted_copies(np.fft.ifft(phases), config)) * chips / np.sqrt(config.tones)
    bins = signed_bins(samples)
    pulse = config.amplitude * samples / chips * (np.abs(bins) <= config.tones // 2)
    return Spectrum(np.fft.ifft(codes[:, bins % chips] * pulse), codes, pulse, 0.0)


def tone_frequencies_hz(config: WaveformConfig) -> np.ndarray:
    """The tones' offsets from the carrier, rising."""
    assert config.tones and config.tone_spacing_hz
    numbers = np.arange(1, config.tones // 2 + 1)
    return np.concatenate([-numbers[::-1], numbers]) * config.tone_spacing_hz


def tones_from_taps(taps: np.ndarray, config: WaveformConfig) -> np.ndarray:
    """The response at each tone (..., tone), from taps (..., delay) whose first is at delay 0.

    With one tap for each bin this is a DFT. A shorter window cuts off the tails that every path
    between two taps has, which would show as ripple. The tails are then continued from the
    window's outer taps, by the linear estimate that is best for paths anywhere inside it.
    """
    assert config.tones
    chips, width = config.tones + 1, taps.shape[-1]
    cycles = tone_frequencies_hz(config) / config.chip_rate_hz
    if width >= chips - 1 or width < 16:
        return taps @ np.exp(-2j * np.pi * np.outer(np.arange(width), cycles))
    paths = np.arange(4, width - 4, 0.25)
    apart = paths[:, None] - np.arange(width)
    pulses = np.sinc(apart) / np.sinc(apart / chips)
    weights = np.linalg.solve(pulses.T @ pulses + 1e-4 * np.eye(width), pulses.T)
    dft = np.exp(-2j * np.pi * np.outer(np.arange(width), cycles))
    tails = np.exp(-2j * np.pi * np.outer(paths, cycles)) - pulses @ dft
    return taps @ (dft + weights @ tails)
