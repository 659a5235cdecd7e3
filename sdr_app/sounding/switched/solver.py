"""From the spectrum of one dwell to each transmit chain's response, by least squares.

A response is a sum of paths half a chip apart across the delay window. That holds any path in
the window, whatever the waveform's spectrum, and fills the holes in it, such as the carrier's.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, linalg

from sdr_app import limits
from sdr_app.config.schema import ReceiverConfig
from sdr_app.errors import SounderError
from sdr_app.sounding.switched.thresholds import OCCUPIED_SHARE
from sdr_app.waveforms.spectrum import raised_cosine_spectrum
from sdr_app.waveforms.waveform import Waveform

_GUARD_CHIPS = 2
_MAX_UNKNOWNS = limits.MAX_SOLVED_TAPS // 2
# How much less likely a path is outside the occupied share. It decides only what fills holes.
_UNLIKELY = 1e-3
_UNOBSERVED = 1e-7


@dataclass(frozen=True)
class ScanWindow:
    """The delays that are solved for and kept, in chips after the first tap.

    Attributes:
        taps: how many are kept.
        precursor: how many of them come before the first path.
        span: paths are solved for from 0 up to this.
        whole: `span` is all that the period can tell apart, so the fit leaves no residual.
    """

    taps: int
    precursor: int
    span: int
    whole: bool


def sounded_bins(waveform: Waveform) -> tuple[np.ndarray, np.ndarray]:
    """The signed DFT bins that carry the signal, and the spectrum (tx, bins) sent on them.

    The carrier's own bin is left out, and with it DC offset and LO leakage.
    """
    bins = waveform.bins[waveform.bins != 0]
    sent = fft.fft(waveform.period.astype(complex), norm="forward")[:, bins % waveform.samples]
    power = np.sum(np.abs(sent) ** 2, axis=0)
    used = power > 1e-6 * power.max()
    return bins[used], sent[:, used]


def plan_scan_window(config: ReceiverConfig, waveform: Waveform, periods: int) -> ScanWindow:
    """The window for dwells of `periods` averaged periods."""
    chips, transmitters = waveform.chips, waveform.transmitters
    power = np.abs(sounded_bins(waveform)[1]) ** 2
    own_bins = bool(np.all(power.max(axis=0) > 0.999 * power.sum(axis=0)))
    is_short = chips <= limits.MAX_WINDOW_TAPS
    chosen = config.model_fields_set
    # A band with sharp edges rings through every tap, so only all of them give its tones back.
    keeps_all = is_short and not waveform.rolloff and "window_taps" not in chosen
    # With one period to a dwell, only the residual of the fit can show the noise.
    whole = own_bins and is_short and periods > 1
    span = chips // transmitters
    if not whole:
        span = (3 * span // 4 if own_bins else span // 2) - 2 * _GUARD_CHIPS
    if span < 4 or ("window_taps" in chosen and config.window_taps > span):
        raise SounderError(
            f"{chips} chips shared by {transmitters} transmit chain(s) resolve at most "
            f"{max(span, 0)} taps; lower receiver.window_taps or use a longer period"
        )
    taps = chips if keeps_all else min(config.window_taps, span)
    span = span if whole or keeps_all else taps
    if not whole and 2 * (span + 2 * _GUARD_CHIPS) * transmitters > _MAX_UNKNOWNS:
        most = _MAX_UNKNOWNS // (2 * transmitters) - 2 * _GUARD_CHIPS
        raise SounderError(
            f"switched arrays with {transmitters} transmit chain(s) solve for at most {most} "
            "taps; lower receiver.window_taps"
        )
    precursor = config.precursor_taps
    if "precursor_taps" not in chosen:
        precursor = min(precursor, max(min(taps, span) // 8, 2))
    return ScanWindow(taps, min(precursor, taps - 1, span // 2), span, whole)


class ResponseSolver:
    """The matrices for one waveform and window. Spectra have `bins` on their last axis.

    Attributes:
        frequencies: (F,) where responses are given, in cycles per chip.
        pulse: (F,) the response of a lone path of unit gain at the first tap.
        rank: how many of a spectrum's dimensions the fit takes up.
        noise_gain: a tap's noise variance over a bin's.
    """

    def __init__(self, waveform: Waveform, window: ScanWindow) -> None:
        self.window, self.chips = window, waveform.chips
        self.bins, self._sent = sounded_bins(waveform)
        self.cycles = self.bins / self.chips
        self._taper = _hann(self.cycles)
        self._half_chips, likelihood = self._paths(waveform)
        points = min(self.chips, 4 * max(window.taps, window.span))
        low, high = (self.cycles[[0, -1]] * points).tolist()
        self._points, self._steps = points, np.arange(math.ceil(low - 1e-9), high + 1e-9, dtype=int)
        self.frequencies = self._steps / points
        self.pulse = np.ones(len(self.frequencies))
        if waveform.rolloff:
            self.pulse = raised_cosine_spectrum(self.frequencies, waveform.rolloff)
        self._to_response = self.pulse * _turns(-np.outer(self._half_chips / 2, self.frequencies))
        to_taps = _turns(np.outer(self.frequencies, np.arange(window.taps))) / points
        self._to_taps = to_taps.astype(np.complex64)

        weights = np.tile(np.sqrt(likelihood), waveform.transmitters)
        values, vectors = linalg.eigh(self._gram() * np.outer(weights, weights))
        observed = values > _UNOBSERVED * values[-1]
        root = weights[:, None] * vectors[:, observed] / np.sqrt(values[observed])
        self.rank = int(observed.sum())
        self._inverse = root.conj() @ root.T
        tap_noise = root.T.reshape(self.rank, waveform.transmitters, -1) @ self._to_response
        self.noise_gain = float(np.mean(np.abs(tap_noise @ to_taps) ** 2) * self.rank)
        self._check_separation()

    def _paths(self, waveform: Waveform) -> tuple[np.ndarray, np.ndarray]:
        """The paths' delays in half chips, and how likely each is."""
        window = self.window
        if not window.whole:
            half_chips = np.arange(-2 * _GUARD_CHIPS, 2 * (window.span + _GUARD_CHIPS))
            return half_chips, np.ones(len(half_chips))
        # Whole chips are enough where they make an exact DFT of the band.
        is_dft = waveform.transmitters == 1 and np.ptp(self.bins) < self.chips
        half_chips = np.arange(0, 2 * window.span, 2 if is_dft else 1)
        return half_chips, np.where(half_chips < 2 * OCCUPIED_SHARE * window.span, 1, _UNLIKELY)

    def _gram(self) -> np.ndarray:
        cross = self._lags(self._sent.conj()[:, None] * self._sent[None])
        gram = cross[:, :, np.subtract.outer(self._half_chips, self._half_chips) % cross.shape[2]]
        size = len(self._sent) * len(self._half_chips)
        return gram.transpose(0, 2, 1, 3).reshape(size, size)

    def _check_separation(self) -> None:
        """Refuse codes that would give one transmit chain's paths to another."""
        delays = np.linspace(self.window.precursor, 0.6 * self.window.span, 5)
        heard = self._sent * _turns(-np.outer(delays, self.cycles))[:, None]
        power = np.sum(np.abs(self.responses(self.paths(heard))) ** 2, axis=-1)
        own = np.einsum("dtt->dt", power)
        if np.any(power.sum(axis=2) - own > 1e-3 * own):
            raise SounderError(
                "the transmitters' codes cannot be told apart over the delay window; use "
                "different codes, shifts further apart than the window, or fewer window_taps"
            )

    def _lags(self, spectra: np.ndarray) -> np.ndarray:
        """The inverse DFT at every half chip of the period."""
        padded = np.zeros((*spectra.shape[:-1], 2 * self.chips), spectra.dtype)
        padded[..., self.bins % (2 * self.chips)] = spectra
        return fft.ifft(padded, norm="forward", overwrite_x=True)

    def advanced(self, spectra: np.ndarray, chips: float) -> np.ndarray:
        """`spectra` made earlier by `chips`."""
        return spectra * _turns(self.cycles * chips).astype(spectra.dtype)

    def profiles(self, spectra: np.ndarray) -> np.ndarray:
        """Power at every half chip of the period (..., 2 chips), summed over transmit chains.

        A path's power is spread over a few lags, which sum to about its power in `spectra`.
        """
        matched = self._sent.conj() * self._taper
        energy = np.sum(np.abs(matched * self._sent) ** 2) / np.sum(np.abs(self._sent) ** 2)
        matched = (matched / np.sqrt(2 * self.chips * energy)).astype(np.complex64)
        return sum(
            (np.abs(self._lags(spectra * chain)) ** 2 for chain in matched), np.zeros(1, np.float32)
        )

    def paths(self, spectra: np.ndarray) -> np.ndarray:
        """The paths' gains (..., tx, path) in spectra whose first tap lies at delay 0."""
        picked = self._half_chips % (2 * self.chips)
        lags = np.stack([self._lags(spectra * sent.conj())[..., picked] for sent in self._sent], -2)
        return (lags.reshape(-1, len(self._inverse)) @ self._inverse).reshape(lags.shape)

    def fitted(self, paths: np.ndarray) -> np.ndarray:
        """The spectra that `paths` would give."""
        lags = np.zeros((*paths.shape[:-1], 2 * self.chips), complex)
        lags[..., self._half_chips % (2 * self.chips)] = paths
        spectra = fft.fft(lags, overwrite_x=True)[..., self.bins % (2 * self.chips)]
        return np.sum(spectra * self._sent, axis=-2)

    def responses(self, paths: np.ndarray) -> np.ndarray:
        """Each link's response (..., tx, F), seen through the pulse."""
        flat = paths.reshape(-1, paths.shape[-1]) @ self._to_response
        return flat.reshape(*paths.shape[:-1], -1).astype(np.complex64)

    def taps(self, responses: np.ndarray) -> np.ndarray:
        """Chip-spaced taps (..., taps) of responses (..., F)."""
        flat = responses.reshape(-1, responses.shape[-1]) @ self._to_taps
        return flat.reshape(*responses.shape[:-1], -1)

    def at_two_samples_per_chip(self, responses: np.ndarray) -> np.ndarray:
        """Responses (..., F) as the DFT of impulse responses that are sampled every half chip."""
        padded = np.zeros((*responses.shape[:-1], 2 * self._points), np.complex64)
        padded[..., self._steps % (2 * self._points)] = 2 * responses
        return padded

    def share_beyond(self, responses: np.ndarray, first_chip: float, noise_share: float) -> float:
        """The share of the signal's energy from `first_chip` to the end of a whole window."""
        padded = self.at_two_samples_per_chip(responses * _hann(self.frequencies))
        power = np.sum(np.abs(fft.ifft(padded)).reshape(-1, padded.shape[-1]) ** 2, axis=0)
        # The taper widens each path by two chips either way.
        beyond = power[int(2 * first_chip) + 4 : 2 * self.window.span - 4]
        noise = 1.5 * noise_share * len(beyond) / (2 * self.window.span)
        return max(float(beyond.sum() / power.sum()) - noise, 0.0)


def _turns(cycles: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * cycles)


def _hann(frequencies: np.ndarray) -> np.ndarray:
    across = (frequencies - frequencies[0]) / np.ptp(frequencies)
    return np.sin(np.pi * across) ** 2


@lru_cache(maxsize=4)
def response_solver(waveform: Waveform, window: ScanWindow) -> ResponseSolver:
    """A solver that is kept, so that each location does not invert its matrix again."""
    return ResponseSolver(waveform, window)
