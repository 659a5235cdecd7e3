"""Zadoff-Chu sequences: chips of constant magnitude whose spectrum is flat."""

from math import gcd

import numpy as np
from scipy.linalg import toeplitz

from sdr_app.config.schema import WaveformConfig
from sdr_app.errors import SounderError
from sdr_app.waveforms.spectrum import Spectrum, shifted_copies, through_pulse

_ROOTS_TRIED_PER_TRANSMITTER = 12
_LAGS_COMPARED = 72


def zadoff_chu(root: int, length: int) -> np.ndarray:
    """exp(-j pi root n (n + length mod 2) / length), for n from 0 to length - 1."""
    if gcd(root, length) != 1:
        raise SounderError(
            f"the root {root} shares a factor with the length {length}, so it gives no "
            "Zadoff-Chu sequence; choose another in waveform.roots"
        )
    n = np.arange(length)
    return np.exp(
        -1j * np.pi * (n * (n + length % 2) % (2 * length) * root % (2 * length)) / length
    )


def default_roots(count: int, length: int) -> list[int]:
    """Small roots whose sequences are easy to tell apart over a delay window.

    Small roots sweep slowly, which keeps the shaped signal's crest factor near 3 dB. Two sweeps
    cross, though, and if they do so in only a few places a mix of their taps becomes invisible.
    Each further root is therefore the one that overlaps least with those before it.
    """
    lags = np.arange(min(_LAGS_COMPARED, max(length // (2 * count), 1)))
    smallest = max(length // 256, 1)

    def is_usable(root: int) -> bool:
        # A delay of d chips looks like root * d bins, which no Doppler shift may reach.
        bins = (root * lags[1:] + length // 2) % length - length // 2
        return gcd(root, length) == 1 and bool(np.all(np.abs(bins) >= smallest))

    usable = filter(is_usable, range(smallest, length))
    pool = [root for root, _ in zip(usable, range(_ROOTS_TRIED_PER_TRANSMITTER * count))]  # noqa: B905
    if len(pool) < count:
        raise SounderError(f"{count} transmitters need a longer sequence; raise waveform.degree")
    spectra = {root: np.fft.fft(zadoff_chu(root, length)) for root in pool}

    def overlap(a: int, b: int) -> float:
        cross = np.fft.ifft(spectra[a] * spectra[b].conj()) / length
        block = toeplitz(cross[lags], cross[-lags])
        # Rounded, so that both ends of a link choose alike whatever their arithmetic.
        return round(float(np.linalg.norm(block @ block.conj().T)), 4)

    chosen, worst = [pool[0]], dict.fromkeys(pool[1:], 0.0)
    while len(chosen) < count:
        worst = {root: max(was, overlap(root, chosen[-1])) for root, was in worst.items()}
        chosen.append(min(worst, key=worst.__getitem__))
        del worst[chosen[-1]]
    return chosen


def spectrum(config: WaveformConfig) -> Spectrum:
    """A sequence of 2**degree chips, or one fewer for the pure code, on every transmitter."""
    length = 2**config.degree - (config.code == "pure")
    needed = 1 if config.family == "shifted" else config.transmitters
    roots = config.roots or default_roots(needed, length)
    if len(roots) != needed:
        raise SounderError(
            f"{config.transmitters} transmitters of the {config.family} family need {needed} "
            f"roots, but there are {len(roots)}; change waveform.transmitters or waveform.roots"
        )
    codes = np.array([zadoff_chu(root, length) for root in roots])
    return through_pulse(shifted_copies(codes, config), config)
