"""Path extraction against known paths and their Cramér-Rao bounds."""

import numpy as np

import sdr_app
from sdr_app.records.pulse import Pulse
from tests.support import iq, truth

LINE = {"kind": "linear", "spacing_wavelengths": 0.5}
_NUMBERS = np.arange(32) - 8


def extracted(rng, gains, delays, snr_db, **arrays):
    """`snr_db` is a path of unit power over the noise of one tap."""
    noise = 10 ** (-snr_db / 10)
    channel = truth.sounded(rng, gains, delays, noise, pulse=Pulse(0.25), calibrated=True)
    return sdr_app.extract_paths(channel, **arrays)


def column(result, key):
    return np.array([path[key] for path in result["paths"]], float)


def _bound(mean_of, parameters, snr_db):
    """The deviations of all real `parameters` of a mean in white noise, by brute force."""
    steps = 1e-4 * np.eye(len(parameters))
    slopes = np.array([(mean_of(parameters + s) - mean_of(parameters - s)).ravel() for s in steps])
    information = 2 * 10 ** (snr_db / 10) * (slopes.conj() @ slopes.T).real / 2e-4**2
    return np.sqrt(np.linalg.inv(information).diagonal())


def delay_errors(trials, snr_db=20, delays=(0.2, 0.9, 3.4), powers_db=(0, -3, -10)):
    """The share of right counts; then each delay's RMS error over its bound, and the RMS errors
    of the delays and the powers over their stated ones. The gains are those of one snapshot.
    """
    rng, count = np.random.default_rng(1), len(delays)
    gains = truth.fading_gains(rng, powers_db, 1)

    def mean_of(parameters):
        each = np.ascontiguousarray(parameters[count:]).view(complex).reshape(-1, count)
        return each @ iq.raised_cosine(_NUMBERS - parameters[:count, None])

    bound = _bound(mean_of, np.r_[delays, gains.ravel().view(float)], snr_db)[:count]
    results = [extracted(rng, gains, delays, snr_db) for _ in range(trials)]
    results = [result for result in results if len(result["paths"]) == count]
    found = {
        key: np.array([column(result, key) for result in results])
        for key in ("delay_s", "delay_error_s", "gain_db", "power_error_db")
    }
    misses_s = found["delay_s"] - np.array(delays) * truth.TAP_S
    misses_db = found["gain_db"] - 10 * np.log10(np.mean(np.abs(gains) ** 2, axis=(0, 1, 2)))
    ratios = (
        misses_s / truth.TAP_S / bound,
        misses_s / found["delay_error_s"],
        misses_db / found["power_error_db"],
    )
    return len(results) / trials, *(np.sqrt(np.mean(each**2)) for each in ratios)


def split_share(trials, apart_s=75e-9, snr_db=30, snapshots=1):
    """How often two equal paths come out as two, each within a fifth of their distance."""
    rng, hits = np.random.default_rng(2), 0
    for _ in range(trials):
        delays = rng.random() + np.array([0, apart_s / truth.TAP_S])
        found = extracted(rng, truth.fading_gains(rng, [-3, -3], snapshots), delays, snr_db)
        found_s = column(found, "delay_s")
        hits += len(found_s) == 2 and np.abs(found_s - delays * truth.TAP_S).max() < apart_s / 5
    return hits / trials


def invented_share(trials, snr_db, antennas=4):
    """How often one path comes out as several."""
    rng = np.random.default_rng(3)
    results = (
        extracted(rng, truth.fading_gains(rng, [0], 1, antennas, antennas), [rng.random()], snr_db)
        for _ in range(trials)
    )
    return np.mean([len(result["paths"]) > 1 for result in results])


def waves(amplitudes, rx_deg, tx_deg):
    """Gains (1, rx, tx, path) between two half-wave lines of four."""
    return np.einsum("p,rp,tp->rtp", amplitudes, *map(truth.plane_wave, (rx_deg, tx_deg)))[None]


def angle_errors(trials, snr_db=20):
    """The RMS error of both ends' azimuths over the bound, and over their stated errors.

    The bound knows that each path is one plane wave at both ends.
    """
    rng = np.random.default_rng(4)
    delays, angles_deg = np.array([0.2, 1.4, 3.4]), np.array([[20, -35, 50], [-10, 40, 5.0]])
    amplitudes = np.array([1, 0.7j, -0.4])

    def mean_of(parameters):
        rx_deg, tx_deg, delays, real, imaginary = parameters.reshape(5, -1)
        pulses = iq.raised_cosine(_NUMBERS - delays[:, None])
        return waves(real + 1j * imaginary, rx_deg, tx_deg) @ pulses

    parameters = np.r_[angles_deg.ravel(), delays, amplitudes.real, amplitudes.imag]
    bound = _bound(mean_of, parameters, snr_db)[:6].reshape(2, 3)
    ratios = []
    for _ in range(trials):
        gains = waves(amplitudes, *angles_deg)
        result = extracted(rng, gains, delays, snr_db, rx_array=LINE, tx_array=LINE)
        found, stated = (
            np.array([column(result, f"{side}_azimuth{key}_deg") for side in ("rx", "tx")])
            for key in ("", "_error")
        )
        if found.shape == angles_deg.shape:
            ratios.append([(found - angles_deg) / bound, (found - angles_deg) / stated])
    return np.sqrt(np.mean(np.square(ratios), axis=(0, 2, 3)))
