"""From a period's samples to its chips, in plain NumPy: derotate, filter and sample."""

import numpy as np

from sdr_app.waveforms.waveform import Waveform


def phasor(turns_per_step: float, first: float, count: int) -> np.ndarray:
    """exp(2j pi turns n) for `count` steps from n = `first`, as a product of two short tables."""
    coarse = np.exp(2j * np.pi * turns_per_step * (first + np.arange(0, count, 64)))
    fine = np.exp(2j * np.pi * turns_per_step * np.arange(64))
    return np.outer(coarse.astype(np.complex64), fine.astype(np.complex64)).ravel()[:count]


def derotation(waveform: Waveform, offset_hz: float) -> np.ndarray:
    """What removes a carrier offset from a period, and leaves the phase at its middle."""
    length = waveform.samples
    return phasor(-offset_hz / waveform.sample_rate_hz, -(length - 1) / 2, length)


def carrier_gain(waveform: Waveform) -> complex:
    """The receive filter's gain at the carrier, were that bin not left out."""
    zero = -waveform.bins[0]
    return complex(waveform.receive_filter[zero - 1] + waveform.receive_filter[zero + 1]) / 2


def fold(
    waveform: Waveform, spectra: np.ndarray, late_chips: float = 0.0, bin_shift: int = 0
) -> np.ndarray:
    """Filter `spectra` (..., samples), and sample once a chip: spectra (..., chips).

    The samples are taken `late_chips` late, of a signal that lies `bin_shift` bins high.
    """
    bins, chips = waveform.bins, waveform.chips
    weights = waveform.receive_filter.astype(np.complex64)
    if late_chips:
        weights *= phasor(late_chips / chips, bins[0], len(bins))
    band = np.take(spectra, bins + bin_shift, axis=-1, mode="wrap")
    band *= weights
    negative = -bins[0]
    folded = np.zeros((*spectra.shape[:-1], chips), np.complex64)
    folded[..., : len(bins) - negative] = band[..., negative:]
    folded[..., chips - negative :] += band[..., :negative]
    return folded
