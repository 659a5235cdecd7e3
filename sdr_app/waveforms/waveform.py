"""One period of the sounding signal, described per frequency bin.

Working per bin lets any sample rate with a whole number of samples per period
carry the same signal, with no resampler.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from sdr_app import limits
from sdr_app.config.schema import WaveformConfig, exact
from sdr_app.errors import SounderError
from sdr_app.waveforms.pn import transmit_chips


def raised_cosine_spectrum(cycles_per_chip: np.ndarray, rolloff: float) -> np.ndarray:
    """The raised cosine's frequency response, 1 at the carrier."""
    into_edge = (np.abs(cycles_per_chip) - (1 - rolloff) / 2) / max(rolloff, 1e-12)
    return 0.5 * (1 + np.cos(np.pi * np.clip(into_edge, 0, 1)))


@dataclass(frozen=True, eq=False)
class Waveform:
    """The transmit period and the receive filter that goes with it.

    Attributes:
        period: the transmitted samples, (tx, samples).
        code_spectra: DFT of each transmitter's chips, (tx, chips), with bin 0 zeroed so that
            DC offset and LO leakage stay out of every estimate.
        bins: the consecutive signed DFT bins that the receiver uses.
        receive_filter: weights on `bins`; pulse times filter is a raised cosine.
    """

    period: np.ndarray
    code_spectra: np.ndarray
    bins: np.ndarray
    receive_filter: np.ndarray
    chip_rate_hz: float
    sample_rate_hz: float
    carrier_hz: float
    rolloff: float

    @property
    def transmitters(self) -> int:
        return self.period.shape[0]

    @property
    def samples(self) -> int:
        return self.period.shape[1]

    @property
    def chips(self) -> int:
        return self.code_spectra.shape[1]

    @property
    def period_s(self) -> Fraction:
        return self.chips / exact(self.chip_rate_hz)

    @property
    def oversampled(self) -> bool:
        """False at one sample per chip, where no timing finer than a chip can be recovered."""
        return self.samples > self.chips

    def next_period_start(self, time_s: Fraction) -> Fraction:
        """The first instant from `time_s` on that is a whole number of periods after time 0."""
        return -(-time_s // self.period_s) * self.period_s


def build_waveform(config: WaveformConfig, reference: np.ndarray | None = None) -> Waveform:
    """The waveform that `config` describes, or that of one `reference` period (tx, samples)."""
    if reference is not None:
        return _from_reference(config, reference)
    chips = transmit_chips(config)
    length = chips.shape[1]
    samples = _samples_per_period(config, length)
    every_bin = np.fft.fftfreq(samples, 1 / samples).round().astype(int)
    codes = np.fft.fft(chips)
    if config.pulse == "rect":
        pulse = np.fft.fft(np.ones(samples // length), samples)
    else:
        pulse = (
            samples / length * np.sqrt(raised_cosine_spectrum(every_bin / length, config.rolloff))
        )
    pulse = pulse * config.amplitude
    period = np.fft.ifft(codes[:, every_bin % length] * pulse).real
    return _assemble(config, period, codes, pulse, config.rolloff)


def _samples_per_period(config: WaveformConfig, chips: int) -> int:
    per_chip = exact(config.sample_rate_hz) / exact(config.chip_rate_hz)
    samples = chips * per_chip
    rate = f"{config.sample_rate_hz / 1e6:.9g} MS/s"
    if chips < 16 or samples > limits.MAX_PERIOD_SAMPLES:
        raise SounderError(
            f"a period of {chips} chips at {rate} is outside the limits of 16 chips to "
            f"{limits.MAX_PERIOD_SAMPLES:,} samples; check the code and both rates"
        )
    if config.pulse == "rect" and per_chip.denominator != 1:
        raise SounderError(f"rectangular chips need a whole number of samples each, not {rate}")
    if config.pulse == "rrc" and per_chip < 1 + config.rolloff:
        raise SounderError(
            f"{rate} is below the {config.chip_rate_hz * (1 + config.rolloff) / 1e6:g} MHz that "
            "the signal occupies; raise the sample rate, or set chip_rate_hz and pulse to "
            "what was sent"
        )
    if samples.denominator != 1:
        nearest_hz = round(samples) * config.chip_rate_hz / chips
        raise SounderError(
            f"{rate} gives {float(samples):.3f} samples per period of {chips} chips, and it must "
            f"be a whole number; use a rate such as {nearest_hz:.3f} Hz, or check the code length"
        )
    return int(samples)


def _assemble(
    config: WaveformConfig, period: np.ndarray, codes: np.ndarray, pulse: np.ndarray, rolloff: float
) -> Waveform:
    length, samples = codes.shape[1], period.shape[1]
    if samples == length:
        rolloff = 0.0
        bins = np.arange(length) - length // 2
        target = np.ones(length)
    else:
        rolloff = min(rolloff, samples / length - 1)
        edge = int(np.ceil((1 + rolloff) * length / 2 - 1e-9)) - 1
        bins = np.arange(-edge, edge + 1)
        target = raised_cosine_spectrum(bins / length, rolloff)
    used = pulse[bins % samples]
    power = np.abs(used) ** 2
    weights = target * used.conj() / (power + 1e-12 * power.max())
    weights[bins == 0] = 0
    codes = codes.copy()
    codes[:, 0] = 0
    return Waveform(
        period=period.astype(np.complex64),
        code_spectra=codes,
        bins=bins,
        receive_filter=weights,
        chip_rate_hz=config.chip_rate_hz,
        sample_rate_hz=config.sample_rate_hz,
        carrier_hz=config.carrier_hz,
        rolloff=rolloff,
    )


def _from_reference(config: WaveformConfig, period: np.ndarray) -> Waveform:
    """Split a period into per-transmitter codes and one shared pulse.

    The central band, one chip rate wide, defines the codes. The band edges repeat them,
    and their ratio to the centre gives the pulse's skirts.
    """
    samples = period.shape[1]
    chips = samples * exact(config.chip_rate_hz) / exact(config.sample_rate_hz)
    if chips.denominator != 1 or not 16 <= chips <= samples <= limits.MAX_PERIOD_SAMPLES:
        raise SounderError(
            f"the reference's {samples} samples make {float(chips):.2f} chips; it must hold "
            "exactly one period of 16 chips or more, so check chip_rate_hz and the sample rate"
        )
    if not np.isfinite(period).all() or not np.abs(period).max(axis=1).all():
        raise SounderError("the reference waveform has an empty channel or NaNs; export it again")
    length = int(chips)
    spectra = np.fft.fft(period.astype(complex))
    every_bin = np.fft.fftfreq(samples, 1 / samples).round().astype(int)
    central = np.fft.fftfreq(length, 1 / length).round().astype(int)
    shape = np.sqrt(raised_cosine_spectrum(central / length, config.rolloff))
    codes = spectra[:, central % samples] / shape
    codes *= np.sqrt(length / np.mean(np.abs(codes) ** 2))
    repeated = codes[:, every_bin % length]
    weight = np.sum(np.abs(repeated) ** 2, axis=0)
    pulse = np.sum(spectra * repeated.conj(), axis=0) / (weight + 1e-12 * length)
    if np.sum(np.abs(spectra - repeated * pulse) ** 2) > 1e-3 * np.sum(np.abs(spectra) ** 2):
        raise SounderError(
            "the reference is not chips at chip_rate_hz through one pulse shape; check "
            "chip_rate_hz, and that the file holds exactly one period"
        )
    # A filter wider than the pulse would only lift noise, so narrow it until it fits.
    rolloff = config.rolloff
    offset = np.abs(every_bin) / length
    carried = np.abs(pulse[weight > 1e-6 * length]) / np.abs(pulse).max()
    offset = offset[weight > 1e-6 * length]
    while rolloff > 0.02 and np.any(raised_cosine_spectrum(offset, rolloff) > 2 * carried + 1e-9):
        rolloff -= 0.01
    return _assemble(config, period, codes, pulse, rolloff)
