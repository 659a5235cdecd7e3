"""Any one period of somebody's own waveform, described as codes and a pulse."""

import numpy as np

from sdr_app.config.schema import WaveformConfig
from sdr_app.errors import SounderError
from sdr_app.waveforms.spectrum import MIN_CHIPS, Spectrum, raised_cosine_spectrum, signed_bins

# Narrower skirts than this ring for longer than a window's guard; they count as a brick wall.
_LEAST_ROLLOFF = 0.08
# Where a larger part of the band is empty, taps and capacity would describe the waveform.
_MOST_EMPTY_SHARE = 0.1


def one_period(samples: np.ndarray) -> np.ndarray:
    """`samples` (tx, n), checked, and cut to one period if they hold several equal ones."""
    if not np.isfinite(samples).all() or not np.abs(samples).max(axis=1).all():
        raise SounderError("the reference waveform has an empty channel or NaNs; export it again")
    power = np.sum(np.abs(np.fft.fft(samples.astype(complex))) ** 2, axis=0)
    used = np.flatnonzero(power > 1e-5 * power.max())
    return samples[:, : samples.shape[1] // int(np.gcd.reduce([*used, samples.shape[1]]))]


def natural_chips(period: np.ndarray) -> int:
    """How many independent delays a period (tx, samples) resolves.

    That is its number of chips if it is made of chips, and otherwise its width in bins.
    """
    spectra = np.fft.fft(period.astype(complex))
    bins, power = signed_bins(period.shape[1]), np.sum(np.abs(spectra) ** 2, axis=0)
    power[0] = 0
    outwards = np.argsort(np.abs(bins), kind="stable")
    halfway = np.searchsorted(np.cumsum(power[outwards]), power.sum() / 2)
    rough = 4 * abs(bins[outwards[halfway]])
    if chips := _repeat_of_skirts(spectra, bins, rough):
        return chips
    strong = bins[power > np.mean(power[outwards[: halfway + 1]]) / 4]
    width = max(2 * strong.max() + 1, -2 * strong.min())
    return int(width) if width < 0.97 * len(bins) else len(bins)


def _repeat_of_skirts(spectra: np.ndarray, bins: np.ndarray, rough: int) -> int | None:
    """Shaped chips have the same spectrum at both band edges, one chip rate apart in bins."""
    # Imported here, since it would add a sixth to the daemon's start.
    from scipy import signal

    edge = (np.abs(bins) > 0.3 * rough) & (np.abs(bins) < 0.8 * rough)
    upper, lower = (
        np.fft.fftshift(spectra * (edge & side), axes=1) for side in (bins > 0, bins < 0)
    )

    def correlated(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        total = signal.fftconvolve(a, b[:, ::-1].conj(), axes=1).sum(axis=0)
        return np.abs(total[len(bins) - 1 :])

    alike, overlap = correlated(upper, lower), correlated(np.abs(upper), np.abs(lower))
    apart = np.arange(len(bins))
    plausible = (overlap > 0.01 * np.sum(np.abs(spectra) ** 2)) & (abs(apart - rough) < 0.3 * rough)
    # A few bins can agree by chance, but not where the skirts overlap in many.
    plausible &= overlap > 3 * np.mean(np.abs(spectra[:, edge]) ** 2) if edge.any() else False
    score = np.where(plausible, alike / (overlap + 1e-300), 0)
    return int(score.argmax()) if score.max() > 0.98 and np.sum(score > 0.98) == 1 else None


def spectrum(config: WaveformConfig, period: np.ndarray) -> Spectrum:
    """Split a period (tx, samples) at the configured chip rate.

    The central band, one chip rate wide, defines the codes. If the band beyond it repeats them
    through one pulse, as it does for shaped chips, those skirts are used too.
    """
    samples = period.shape[1]
    chips = samples * config.chip_rate_hz / config.sample_rate_hz
    if abs(chips - round(chips)) > 1e-4 or not MIN_CHIPS <= round(chips) <= samples:
        raise SounderError(
            f"the reference's {samples} samples make {chips:.2f} chips; it must hold exactly one "
            f"period of {MIN_CHIPS} chips or more, so check the sample rate, and leave out the "
            "chip rate to have it found"
        )
    length = round(chips)
    spectra, bins = np.fft.fft(period.astype(complex)), signed_bins(samples)
    central = spectra[:, signed_bins(length)]
    _check_is_filled(central)
    shape = np.sqrt(raised_cosine_spectrum(signed_bins(length) / length, config.rolloff))
    codes = _normalised(central / shape)
    repeated = codes[:, bins % length]
    weight = np.sum(np.abs(repeated) ** 2, axis=0)
    pulse = np.sum(spectra * repeated.conj(), axis=0) / (weight + 1e-12 * length)
    shared = np.sum(np.abs(spectra - repeated * pulse) ** 2) <= 1e-3 * np.sum(np.abs(spectra) ** 2)
    known = weight > 1e-6 * length
    rolloff = _widest_rolloff(np.abs(bins[known]) / length, np.abs(pulse[known]), config.rolloff)
    if shared and rolloff >= min(_LEAST_ROLLOFF, config.rolloff) and samples > length:
        return Spectrum(period, codes, pulse, rolloff)
    codes = _normalised(central)
    gain = np.sqrt(np.mean(np.abs(central) ** 2) / length)
    return Spectrum(period, codes, np.full(samples, gain), 0.0)


def _normalised(codes: np.ndarray) -> np.ndarray:
    return codes * np.sqrt(codes.shape[1] / np.mean(np.abs(codes) ** 2))


def _widest_rolloff(cycles_per_chip: np.ndarray, pulse: np.ndarray, rolloff: float) -> float:
    """A filter wider than the pulse would only lift noise, so narrow it until it fits."""
    carried = pulse / np.median(pulse[cycles_per_chip < 0.25])
    while rolloff > 0.02 and np.any(
        raised_cosine_spectrum(cycles_per_chip, rolloff) > 2 * carried + 1e-9
    ):
        rolloff -= 0.01
    return rolloff


def _check_is_filled(central: np.ndarray) -> None:
    power = np.abs(central) ** 2
    occupied = np.fft.fftshift(power > 1e-3 * power.mean(axis=1, keepdims=True), axes=1)
    # Interleaved tones leave regular gaps, which the window bridges; empty band edges it cannot.
    empty = max(row.argmax() + row[::-1].argmax() for row in occupied) / occupied.shape[1]
    if empty > _MOST_EMPTY_SHARE:
        raise SounderError(
            f"the reference leaves {100 * empty:.0f} % of a band one chip rate wide empty; leave "
            "out the chip rate to have it found, and centre the waveform on the carrier"
        )
