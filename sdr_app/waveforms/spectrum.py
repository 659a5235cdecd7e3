"""What every waveform family makes: one period, as a code spectrum times a pulse."""

from dataclasses import dataclass

import numpy as np

from sdr_app import limits
from sdr_app.config.schema import WaveformConfig, exact
from sdr_app.errors import SounderError

MIN_CHIPS = 16


@dataclass(frozen=True)
class Spectrum:
    """Transmitter t sends `codes[t, k % chips] * pulse[k]` in the DFT bin k of its `period`.

    Attributes:
        period: the samples, (tx, samples).
        codes: (tx, chips), with a mean square of `chips`.
        pulse: (samples,), in the order of a DFT.
        rolloff: how far the pulse reaches beyond one chip rate; 0 for a brick wall.
    """

    period: np.ndarray
    codes: np.ndarray
    pulse: np.ndarray
    rolloff: float


def signed_bins(count: int) -> np.ndarray:
    """The bins of a DFT in its own order: 0, 1, ..., -2, -1."""
    return np.fft.fftfreq(count, 1 / count).round().astype(int)


def raised_cosine_spectrum(cycles_per_chip: np.ndarray, rolloff: float) -> np.ndarray:
    """The raised cosine's frequency response, 1 at the carrier."""
    into_edge = (np.abs(cycles_per_chip) - (1 - rolloff) / 2) / max(rolloff, 1e-12)
    return 0.5 * (1 + np.cos(np.pi * np.clip(into_edge, 0, 1)))


def shifted_copies(codes: np.ndarray, config: WaveformConfig) -> np.ndarray:
    """Every transmitter's chips (tx, chips), from a code each or from one that all share."""
    count, length = config.transmitters, codes.shape[1]
    shifts = list(config.shifts_chips or [0] * count)
    if config.family == "shifted" and not config.shifts_chips:
        # With equal gaps, a receiver without GPS time could not tell which transmitter is first.
        gaps = length / count * (1 + (np.arange(count) - (count - 1) / 2) / count)
        shifts = [0, *np.cumsum(gaps[:-1]).astype(int)]
    if len(shifts) != count:
        raise SounderError(f"shifts_chips needs one shift for each of the {count} transmitters")
    return np.array([np.roll(codes[i % len(codes)], shift) for i, shift in enumerate(shifts)])


def through_pulse(chips: np.ndarray, config: WaveformConfig) -> Spectrum:
    """`chips` (tx, chips) of unit magnitude, sent with the configured pulse."""
    length = chips.shape[1]
    per_chip = exact(config.sample_rate_hz) / exact(config.chip_rate_hz)
    if config.pulse == "rect" and per_chip.denominator != 1:
        raise SounderError(
            f"rectangular chips need a whole number of samples each, not {_rate(config)}"
        )
    samples = samples_per_period(config, length, config.rolloff if config.pulse == "rrc" else 0)
    bins, codes = signed_bins(samples), np.fft.fft(chips)
    if config.pulse == "rect":
        pulse = np.fft.fft(np.ones(samples // length), samples)
    else:
        pulse = samples / length * np.sqrt(raised_cosine_spectrum(bins / length, config.rolloff))
    pulse = pulse * config.amplitude
    period = np.fft.ifft(codes[:, bins % length] * pulse)
    return Spectrum(period.real if np.isrealobj(chips) else period, codes, pulse, config.rolloff)


def samples_per_period(config: WaveformConfig, chips: int, rolloff: float) -> int:
    """The length of a period of `chips`, or why the configured sample rate cannot carry it."""
    per_chip = exact(config.sample_rate_hz) / exact(config.chip_rate_hz)
    samples = chips * per_chip
    if chips < MIN_CHIPS or samples > limits.MAX_PERIOD_SAMPLES:
        raise SounderError(
            f"a period of {chips} chips at {_rate(config)} is outside the limits of {MIN_CHIPS} "
            f"chips to {limits.MAX_PERIOD_SAMPLES:,} samples; check the code and both rates"
        )
    if per_chip < 1 + rolloff:
        raise SounderError(
            f"{_rate(config)} is below the {config.chip_rate_hz * (1 + rolloff) / 1e6:g} MHz that "
            "the signal occupies; raise the sample rate, or set chip_rate_hz and pulse to "
            "what was sent"
        )
    if abs(samples - round(samples)) > 1e-6:
        nearest_hz = round(samples) * config.chip_rate_hz / chips
        raise SounderError(
            f"{_rate(config)} gives {float(samples):.3f} samples per period of {chips} chips, and "
            f"it must be a whole number; use a rate such as {nearest_hz:.3f} Hz, or check the "
            "code length"
        )
    return round(samples)


def _rate(config: WaveformConfig) -> str:
    return f"{config.sample_rate_hz / 1e6:.9g} MS/s"
