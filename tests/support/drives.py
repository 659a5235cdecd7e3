"""Standard delay profiles as paths that move, or stand still."""

import numpy as np
from scipy import linalg

from tests.support import iq, truth

CHIP_S = 250e-9
# 3GPP TS 36.101, annex B, and COST 207: delays in ns, and powers in dB.
EPA = [0, 30, 70, 90, 110, 190, 410], [0, -1, -2, -3, -8, -17.2, -20.8]
EVA = (
    [0, 30, 150, 310, 370, 710, 1090, 1730, 2510],
    [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9],
)
HILLY = [0, 200, 400, 600, 15000, 17200], [0, -2, -4, -7, -6, -12]


def doppler_hz(km_per_h):
    return km_per_h / 3.6 / 3e8 * iq.CARRIER_HZ


def fading(rng, profile, km_per_h, correlation=0.0, rays=4, antennas=4):
    """Each tap is a few rays. All taps share the rays' Doppler shifts, which keeps this quick."""
    delays_ns, powers_db = (np.repeat(each, rays) for each in profile)
    paths = iq.some_paths(rng, antennas, antennas, delays_ns * 1e-9 / CHIP_S, powers_db - 10)
    apart = np.linspace(0, 1, antennas)
    root = linalg.sqrtm(linalg.toeplitz(correlation ** (apart**2)) + 1e-4 * np.eye(antennas)).real
    shifts = np.cos(2 * np.pi * (np.arange(rays) + 0.2 * rng.random()) / (2 * rays - 1))
    shifts_hz = doppler_hz(km_per_h) * np.tile(shifts, len(profile[0]))
    return iq.Paths(paths.delays, root @ paths.gains @ root, shifts_hz)


def steady(rng, delays_ns, powers_db):
    """Paths whose powers are exactly those given."""
    phases = np.exp(2j * np.pi * rng.random((len(delays_ns), 4, 4)))
    gains = 0.1 * phases * 10 ** (np.array(powers_db)[:, None, None] / 20)
    return iq.Paths(np.array(delays_ns) * 1e-9 / CHIP_S, gains, np.zeros(len(gains)))


def spread_s(paths):
    return CHIP_S * truth.rms(paths.delays, np.sum(np.abs(paths.gains) ** 2, axis=(1, 2)))
