"""The timing of channels measured as tones.

Tones are (snapshot, rx, tx, tone) on an even grid. Delays are in taps, of which the delay range
holds as many as there are tones.
"""

import numpy as np
from scipy import fft, optimize

_POINTS_PER_TAP = 16
_MOST_POINTS = 1 << 19
_FRACTIONS_TRIED = 8
# Fading also moves a profile. Timing counts as the cause only if taking it out leaves no more
# than this share of the profiles' mismatch.
_MISMATCH_LEFT = 0.6
_PROFILE_RANGE = 1e-2
# Snapshots whose responses correlate this well show one still channel.
_STILL = 0.9


def peak_taps(score: np.ndarray, points_per_tap: float = 1) -> float:
    """Where a circular `score` peaks, between its points and within half its length of zero."""
    at = int(score.argmax())
    left, middle, right = score.take([at - 1, at, at + 1], mode="wrap")
    curve = left - 2 * middle + right
    signed = (at + len(score) // 2) % len(score) - len(score) // 2
    return float(signed + (0.5 * (left - right) / curve if curve else 0)) / points_per_tap


def _profile(links: np.ndarray, points: int) -> np.ndarray:
    """The summed power of `links` (rx, tx, tone) at `points` delays over the range."""
    return np.asarray(sum(np.sum(np.abs(fft.ifft(row, points)) ** 2, axis=0) for row in links))


def snapshot_lateness(tones: np.ndarray) -> np.ndarray:
    """How late (snapshot,) each snapshot is against the others; zeros if their timing agrees."""
    count = tones.shape[3]
    points = fft.next_fast_len(max(min(_POINTS_PER_TAP * count, _MOST_POINTS), 2 * count), True)
    per_tap = points / count
    # Profiles survive fading and phase jumps, so they are what is matched.
    shapes = []
    for one in tones:
        power = _profile(one, points)
        floor = np.clip(4 * np.median(power), _PROFILE_RANGE * power.max(), power.max() / 4)
        amplitude = np.sqrt(np.maximum(power, floor)) - np.sqrt(floor)
        shapes.append(fft.rfft(amplitude / np.linalg.norm(amplitude))[:count])
    spectra = np.array(shapes)
    reference, cycles = spectra[0], np.arange(count) / count
    for _ in range(3):
        matches = (fft.irfft(each * reference.conj(), points) for each in spectra)
        lateness = np.array([peak_taps(match, per_tap) for match in matches])
        moved = spectra * np.exp(2j * np.pi * np.outer(lateness, cycles))
        reference = moved.mean(axis=0)
    if _mismatch(moved) > _MISMATCH_LEFT * _mismatch(spectra):
        lateness[:] = 0
    # Where the channel holds still, its complex response gives far finer timing.
    anchor = tones[0] * np.exp(2j * np.pi * lateness[0] * cycles)
    finer = np.zeros(len(tones))
    still = np.zeros(len(tones), bool)
    for number, one in enumerate(tones):
        turned = one * np.exp(2j * np.pi * lateness[number] * cycles)
        match = np.abs(fft.ifft(np.sum(turned * anchor.conj(), axis=(0, 1)), points)) * points
        finer[number] = peak_taps(match, per_tap)
        alike = match.max() > _STILL * np.linalg.norm(one) * np.linalg.norm(anchor)
        still[number] = alike and abs(finer[number]) < 1
    # A fading channel resembles itself now and then, by chance.
    return lateness + finer * still * (still.mean() > 0.5)


def _mismatch(spectra: np.ndarray) -> float:
    return float(np.var(spectra, axis=0).sum())


def sharpest_shift(tones: np.ndarray) -> float:
    """The fraction of a tap by which to delay the taps so that the paths leak the least.

    The sum of the taps' amplitudes is least when the paths lie on taps.
    """
    count = tones.shape[3]
    points = fft.next_fast_len(2 * count, real=True)
    correlation = fft.rfft(sum(_profile(one, points) for one in tones))[:count]
    correlation[0] /= 2

    def leakage(shift: float) -> float:
        turned = correlation * np.exp(2j * np.pi * shift * np.arange(count) / count)
        return float(np.sum(np.sqrt(np.maximum(fft.ifft(turned).real, 0))))

    step = 1 / _FRACTIONS_TRIED
    rough = min(np.arange(-0.5, 0.5, step), key=leakage)
    best = optimize.minimize_scalar(leakage, bounds=(rough - step, rough + step), method="bounded")
    return float(min((rough, best.x), key=leakage))
