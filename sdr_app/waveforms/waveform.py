"""One period of the sounding signal, described per frequency bin.

Working per bin lets any sample rate with a whole number of samples per period
carry the same signal, with no resampler.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from sdr_app.config.schema import WaveformConfig, exact
from sdr_app.waveforms import multitone, pn, reference, zadoff_chu
from sdr_app.waveforms.spectrum import Spectrum, raised_cosine_spectrum

FAMILIES: dict[str, Callable[[WaveformConfig], Spectrum]] = {
    "pn": pn.spectrum,
    "zadoff-chu": zadoff_chu.spectrum,
    "multitone": multitone.spectrum,
}


@dataclass(frozen=True, eq=False)
class Waveform:
    """The transmit period and the receive filter that goes with it.

    Attributes:
        period: the transmitted samples, (tx, samples).
        code_spectra: DFT of each transmitter's chips, (tx, chips), with bin 0 zeroed so that
            DC offset and LO leakage stay out of every estimate.
        bins: the consecutive signed DFT bins that the receiver uses.
        receive_filter: weights on `bins`; pulse times filter is a raised cosine, or for a
            `rolloff` of 0 a brick wall.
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

    @cached_property
    def period_s(self) -> Fraction:
        return self.samples / exact(self.sample_rate_hz)

    @property
    def oversampled(self) -> bool:
        """False at one sample per chip, where no timing finer than a chip can be recovered."""
        return self.samples > self.chips

    @property
    def has_long_tails(self) -> bool:
        """True for a brick-wall spectrum: a path between two taps then leaks into all others."""
        return self.oversampled and not self.rolloff

    @cached_property
    def is_chirp_like(self) -> bool:
        """Whether the code, one bin off in frequency, still matches itself at another delay."""
        code = self.code_spectra[0]
        ambiguity = np.abs(np.fft.ifft(np.roll(code, 1) * code.conj(), 2 * self.chips))
        return bool(2 * ambiguity.max() > 0.6 * np.mean(np.abs(code) ** 2))

    def next_period_start(self, time_s: Fraction) -> Fraction:
        """The first instant from `time_s` on that is a whole number of periods after time 0."""
        return -(-time_s // self.period_s) * self.period_s


def build_waveform(config: WaveformConfig, period: np.ndarray | None = None) -> Waveform:
    """The waveform that `config` describes, or that of one reference `period` (tx, samples)."""
    sent = FAMILIES[config.kind](config) if period is None else reference.spectrum(config, period)
    length, samples = sent.codes.shape[1], sent.period.shape[1]
    rolloff = min(sent.rolloff, samples / length - 1)
    if rolloff:
        edge = int(np.ceil((1 + rolloff) * length / 2 - 1e-9)) - 1
        bins = np.arange(-edge, edge + 1)
        target = raised_cosine_spectrum(bins / length, rolloff)
    else:
        bins = np.arange(length) - length // 2
        target = np.ones(length)
    used = sent.pulse[bins % samples]
    power = np.abs(used) ** 2
    weights = target * used.conj() / (power + 1e-12 * power.max())
    weights[bins == 0] = 0
    codes = sent.codes.copy()
    codes[:, 0] = 0
    return Waveform(
        period=sent.period.astype(np.complex64),
        code_spectra=codes,
        bins=bins,
        receive_filter=weights,
        chip_rate_hz=config.chip_rate_hz,
        sample_rate_hz=config.sample_rate_hz,
        carrier_hz=config.carrier_hz,
        rolloff=rolloff,
    )
