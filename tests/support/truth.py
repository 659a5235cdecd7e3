"""Channels of known truth, made without any of the product's code."""

import numpy as np

from sdr_app import Channel
from tests.support import iq

TAP_S = 250e-9
#: 3GPP's delays in nanoseconds and powers in dB.
PROFILES = {
    "EPA": ([0, 30, 70, 90, 110, 190, 410], [0, -1, -2, -3, -8, -17.2, -20.8]),
    "TDL-B100": (
        [0, 10, 20, 30, 35, 45, 55, 120, 170, 245, 330, 480],
        [0, -2.2, -0.6, -0.6, -0.3, -1.2, -5.9, -2.2, -0.8, -6.3, -7.5, -7.1],
    ),
    "EVA": (
        [0, 30, 150, 310, 370, 710, 1090, 1730, 2510],
        [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9],
    ),
}


def rms(values, powers):
    return np.sqrt(np.cov(values, aweights=powers, ddof=0))


def fading_gains(rng, powers_db, count, rx=4, tx=4):
    """Independent Rayleigh gains (snapshot, rx, tx, path)."""
    return iq.gaussian(rng, count, rx, tx, len(powers_db)) * 10 ** (np.array(powers_db) / 20)


def sounded(rng, gains, delays_taps, noise, taps=32, **facts):
    """`gains` (snapshot, rx, tx, path) through a raised cosine, with `noise` variance per tap."""
    numbers = np.arange(taps) - 8
    clean = gains @ iq.raised_cosine(numbers - np.array(delays_taps, float)[:, None])
    noisy = clean + np.sqrt(noise) * iq.gaussian(rng, *clean.shape)
    return Channel(noisy, numbers * TAP_S, **{"tap_noise": noise} | facts)


def tones_of(gains, delays_s, frequencies_hz):
    return gains @ np.exp(-2j * np.pi * np.outer(delays_s, frequencies_hz))


def plane_wave(azimuth_deg, elements=4):
    """The response (elements, ...) of a half-wave line."""
    sines = np.sin(np.radians(azimuth_deg))
    return np.exp(-1j * np.pi * np.multiply.outer(np.arange(elements), sines))


def rician(rng, k_db, count, rx=4, tx=4):
    """Four taps of unit total power per link, with a new common phase in each snapshot."""
    k = 10 ** (k_db / 10)
    taps = iq.gaussian(rng, count, rx, tx, 4) * np.sqrt(np.array([0.5, 0.25, 0.15, 0.1]) / (k + 1))
    taps[..., 0] += np.sqrt(k / (k + 1)) * np.outer(plane_wave(20, rx), plane_wave(-35, tx))
    return taps * np.exp(2j * np.pi * rng.random((count, 1, 1, 1)))
