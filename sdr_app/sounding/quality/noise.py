"""Seeing a receiver's own noise, without having found the code.

There are two ways. The band that the waveform leaves empty holds only noise, however the channel
fades. And the signal repeats, so in a still channel two periods differ only by their noise.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, signal

from sdr_app.waveforms.waveform import Waveform

#: Spectra are judged in cells of this many bins, whose mean power is good to 1 dB.
CELL_BINS = 16
_LONGEST_LOOK_SAMPLES = 8192
# Room for a carrier offset beside the occupied band, in cycles per sample: 120 kHz at 8 MS/s.
_GUARD = 0.015
_FEWEST_EMPTY_CELLS = 8
# A mean of this many noise powers is twice the usual once in ten million times.
_STEADY_TERMS = 64


@lru_cache(maxsize=8)
def _occupied_edge(waveform: Waveform) -> float:
    power = np.sum(np.abs(fft.fft(waveform.period)) ** 2, axis=0)
    return float(np.abs(fft.fftfreq(len(power))[power > 1e-5 * power.max()]).max())


def cells(values: np.ndarray) -> np.ndarray:
    """The mean of each cell on the last axis."""
    shaped = values.reshape(*values.shape[:-1], -1, CELL_BINS)
    return shaped @ np.full(CELL_BINS, 1 / CELL_BINS, np.float32)


def power_of(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


class Band:
    """Spectra of `length` samples, scaled so that white noise has its power per sample in each bin.

    Attributes:
        frequencies: of the bins, in cycles per sample.
        empty: which cells the waveform leaves empty; none if they are too few to use.
    """

    def __init__(self, waveform: Waveform, length: int) -> None:
        self.length = length
        self.frequencies = fft.fftfreq(length).astype(np.float32)
        # Gentle ends keep the signal out of the empty band, and cost few samples.
        taper = signal.windows.tukey(length, min(400 / length, 0.5))
        self._taper = (taper / np.linalg.norm(taper)).astype(np.float32)
        self.cell_frequencies = cells(np.abs(self.frequencies))
        self.empty = self.cell_frequencies > _occupied_edge(waveform) + _GUARD + 8 / length
        self.empty &= self.empty.sum() >= _FEWEST_EMPTY_CELLS

    def spectra(self, samples: np.ndarray) -> np.ndarray:
        """(..., `length`) samples to spectra, without the DC offset."""
        centred = samples - samples.mean(axis=-1, keepdims=True)
        return fft.fft(centred * self._taper, overwrite_x=True)

    def quiet_cells(self, cell_power: np.ndarray) -> np.ndarray:
        """Which cells (..., cells) are empty, and hold no spur or neighbouring signal either."""
        ranked = np.sort(cell_power[..., self.empty])
        return self.empty & (cell_power <= 2.5 * ranked[..., ranked.shape[-1] // 2, None])

    def is_steady(self, *spectra: np.ndarray) -> np.ndarray:
        """Whether each chain's noise (rx,) keeps one level throughout these looks (rx, bins).

        A burst, a jump or clipping in a part of them is not the receiver's own noise.
        """
        empty = np.flatnonzero(self.empty)
        count = 1 << (len(empty) * CELL_BINS).bit_length() - 1
        first = (empty[len(empty) // 2] * CELL_BINS) - count // 2
        bins = np.array([look[:, first : first + count] for look in spectra])
        power = cells(power_of(bins))
        # A strong tone is steady, and would hide what is not.
        bins *= np.repeat(power < 10 * np.sort(power)[..., power.shape[2] // 2, None], CELL_BINS, 2)
        envelope = power_of(fft.ifft(bins, overwrite_x=True)).swapaxes(0, 1)
        parts = np.sort(envelope.reshape(len(envelope), -1, _STEADY_TERMS).mean(axis=2))
        return parts[:, -1] < 2.2 * parts[:, parts.shape[1] // 4]

    def has_skirts(self, spectra: np.ndarray) -> np.ndarray:
        """Whether each chain's empty band (rx,) holds a distorted signal's skirts.

        They either fall away from the signal, or match the third-order products of the rest of
        `spectra` (rx, bins). The outer third is no witness of a fall: every filter falls there.
        """
        empty, cell_power = np.flatnonzero(self.empty), cells(power_of(spectra))
        inner, middle, _ = np.array_split(empty[np.argsort(self.cell_frequencies[empty])], 3)
        quiet = np.minimum(cell_power, 5 * self.floor(cell_power)[:, None])
        tilt_db = 10 * np.log10(quiet[:, inner].mean(axis=1) / quiet[:, middle].mean(axis=1))
        doubt_db = 3.5 * np.sqrt(6) * self.floor_error_db
        falls = (tilt_db > doubt_db) | (tilt_db.mean() > doubt_db / np.sqrt(len(tilt_db)))
        bins = slice(empty[0] * CELL_BINS, (empty[-1] + 1) * CELL_BINS)
        inside = spectra / (np.sqrt(cell_power.mean(axis=1, keepdims=True)) + 1e-30)
        outside, inside[:, bins] = inside[:, bins].copy(), 0
        inside = fft.ifft(inside, norm="ortho", overwrite_x=True)
        products = fft.fft(inside * power_of(inside), overwrite_x=True)[:, bins]
        terms = products.conj() * outside
        return falls | (power_of(terms.sum(axis=1)) > 20 * power_of(terms).sum(axis=1))

    def floor(self, cell_power: np.ndarray) -> np.ndarray:
        """The noise power per sample (...) that the empty band shows."""
        quiet = self.quiet_cells(cell_power)
        return np.sum(cell_power * quiet, axis=-1) / quiet.sum(axis=-1)

    @property
    def floor_error_db(self) -> float:
        """The standard error of `floor`."""
        return float(4.5 / np.sqrt(self.empty.sum() * CELL_BINS))


@lru_cache(maxsize=8)
def _band(waveform: Waveform, length: int) -> Band:
    return Band(waveform, length)


def band_for(waveform: Waveform, samples: int) -> Band:
    """The `Band` for one look at a stretch of this many samples."""
    return _band(waveform, max(min(samples, _LONGEST_LOOK_SAMPLES) // CELL_BINS, 1) * CELL_BINS)


def pair_lag(waveform: Waveform, samples: int) -> int:
    """How far apart a `PeriodPair` in this many samples lies; 0 if there is no room for one."""
    periods = min(
        max(_LONGEST_LOOK_SAMPLES // waveform.samples, 1), samples // 2 // waveform.samples
    )
    return periods * waveform.samples


@dataclass(frozen=True)
class PeriodPair:
    """Two looks at the signal, `lag` samples apart, which is a whole number of periods.

    Attributes:
        first, second: their spectra (rx, bins).
    """

    band: Band
    lag: int
    first: np.ndarray
    second: np.ndarray

    @classmethod
    def at_start_of(cls, samples: np.ndarray, waveform: Waveform) -> "PeriodPair | None":
        """None if `samples` (rx, n) are too few, not finite, or all alike on some chain."""
        lag = pair_lag(waveform, samples.shape[1])
        if lag < CELL_BINS:
            return None
        band = band_for(waveform, lag)
        first, second = (band.spectra(samples[:, at : at + band.length]) for at in (0, lag))
        pair = cls(band, lag, first, second)
        return pair if np.all((pair.level > 0) & np.isfinite(pair.level)) else None

    @cached_property
    def level(self) -> np.ndarray:
        """The mean square (rx,) of the samples."""
        return (power_of(self.first) + power_of(self.second)).mean(axis=1) / 2

    @cached_property
    def _cross(self) -> np.ndarray:
        return cells(self.second * self.first.conj())

    @cached_property
    def slip_samples(self) -> np.ndarray:
        """How much later (rx,) the second look lies than `lag`, because the clocks drift."""
        radians = 2 * np.pi * cells(self.band.frequencies)
        weight = np.abs(self._cross) + 1e-30
        phase = np.angle(self._cross * self._cross.sum(axis=1, keepdims=True).conj())
        radians = radians - (weight @ radians / weight.sum(axis=1))[:, None]
        return -np.sum(weight * radians * phase, axis=1) / (
            np.sum(weight * radians**2, axis=1) + 1e-30
        )

    @cached_property
    def turn_rad(self) -> np.ndarray:
        """How far each chain's carrier (rx,) turns from the first look to the second."""
        ramp = np.exp(2j * np.pi * self.slip_samples[:, None] * cells(self.band.frequencies))
        return np.angle(np.sum(self._cross * ramp, axis=1))

    @cached_property
    def carry(self) -> np.ndarray:
        """What multiplies `first` (rx, bins) to give `second`, in a still channel."""
        slope = 2 * np.pi * self.slip_samples[:, None] * self.band.frequencies
        radians = (self.turn_rad[:, None] - slope).astype(np.float32)
        return np.cos(radians) + np.complex64(1j) * np.sin(radians)

    @cached_property
    def difference(self) -> np.ndarray:
        """The spectrum (rx, bins) of what does not repeat, scaled as the noise of one look."""
        return (self.second - self.carry * self.first) * np.float32(np.sqrt(0.5))

    @cached_property
    def difference_power(self) -> np.ndarray:
        """Its power (rx, cells)."""
        return cells(power_of(self.difference))

    @property
    def change(self) -> np.ndarray:
        """The share (rx,) of the signal by which the looks differ beyond noise, at the most."""
        unrepeated = self.difference_power.mean(axis=1)
        if self.band.empty.any():
            doubt = 2 * self.band.floor_error_db / 4.34
            floor = self.band.floor(self.difference_power)
            unrepeated = np.maximum(unrepeated - floor, 0) + doubt * floor
        return 2 * unrepeated / np.maximum(self.level - self.difference_power.mean(axis=1), 1e-30)


def noise_per_sample(samples: np.ndarray, waveform: Waveform) -> np.ndarray | None:
    """Each chain's noise power (rx,) at the start of `samples`, or None if nothing shows it.

    Without an empty band, any fading counts as noise.
    """
    band = band_for(waveform, samples.shape[1])
    if band.empty.any():
        return band.floor(cells(power_of(band.spectra(samples[:, : band.length]))))
    pair = PeriodPair.at_start_of(samples, waveform)
    return pair.difference_power.mean(axis=1) if pair else None
