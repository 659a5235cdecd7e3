"""Where in the period the delay window lies, scan after scan."""

import numpy as np
from scipy import fft

from sdr_app.sounding.switched.solver import ScanWindow
from sdr_app.sounding.switched.thresholds import FIRST_ARRIVAL, OCCUPIED_SHARE

_FINE_REACH_CHIPS = 2.0
_FINE_STEPS_PER_CHIP = 8
# Below this coherence the channel has changed too much to be its own clock.
_COHERENT = 0.7


class WindowPlacer:
    """Places windows from power profiles, which have one value for each half chip of the period.

    With shared time the window stays where it is until the paths leave it. Without, it follows
    the profile, since the clocks then move all paths together.
    """

    def __init__(self, window: ScanWindow, chips: int) -> None:
        self._window, self._chips = window, chips
        self._origin_chips = 0.0
        self._reference: np.ndarray | None = None

    def wrapped(self, chips: float) -> float:
        """`chips` as the equivalent delay nearest zero."""
        return (chips + self._chips / 2) % self._chips - self._chips / 2

    def place(self, profile: np.ndarray, absolute: bool, drift_chips: float) -> float:
        """The first tap's delay in chips; the clocks should have moved it by `drift_chips`."""
        if self._reference is None:
            return self._around_paths(profile, 0.0)
        if not absolute:
            score = fft.irfft(_shape(profile) * self._reference.conj(), len(profile))
            return _nearest_peak(score, 2 * (self._origin_chips + drift_chips), 0.8) / 2
        moved = self.wrapped(self._around_paths(profile, self._origin_chips) - self._origin_chips)
        stays = -self._window.precursor / 2 - 1 < moved < self._occupied_chips() / 4
        return self._origin_chips + (0 if stays else round(moved))

    def keep(self, profile: np.ndarray, origin_chips: float) -> None:
        """Adopt the place of a sound scan."""
        shape = _shape(profile)
        shape *= np.exp(2j * np.pi * np.arange(len(shape)) * origin_chips / self._chips)
        self._reference = shape if self._reference is None else 0.8 * self._reference + 0.2 * shape
        self._origin_chips = origin_chips

    def _occupied_chips(self) -> int:
        window = self._window
        return min(window.taps, int(window.span * (OCCUPIED_SHARE if window.whole else 1)))

    def _around_paths(self, profile: np.ndarray, near_chips: float) -> float:
        """The origin that puts the first path after the precursor, and the strongest on a tap."""
        floor, size = np.quantile(profile, 0.1), len(profile)
        # Interleaved tones repeat the profile, so equal peaks are told apart by their place.
        peak = _nearest_peak(profile, 2 * (near_chips + self._window.precursor), 0.99)
        top = profile[round(peak) % size]
        level = min(max(FIRST_ARRIVAL * top, 10 * floor), (top + floor) / 2)
        reach = max(2 * (self._occupied_chips() - self._window.precursor - 2), 1)
        lags = round(peak) + np.arange(-reach + 1, reach)
        around = profile[lags % size]
        evident = np.where(around > level, around, 0)
        start = int(np.convolve(evident, np.ones(reach), "valid").argmax())
        first = lags[start + int(np.argmax(evident[start:] > 0))]
        # A path's skirt rises above the level about a chip before the path.
        lead_chips = max(round((peak - first) / 2 - 1), 0)
        return peak / 2 - lead_chips - self._window.precursor


def _shape(profile: np.ndarray) -> np.ndarray:
    """The spectrum of a profile's amplitudes above its floor, scaled to unit energy."""
    amplitude = np.sqrt(np.maximum(profile - 2 * np.quantile(profile, 0.1), 0), dtype=float)
    return fft.rfft(amplitude / (np.linalg.norm(amplitude) + 1e-300))


def _nearest_peak(score: np.ndarray, near: float, share: float) -> float:
    """Of a circular score's peaks within `share` of the best, the place of the one nearest."""
    size, before, after = len(score), np.roll(score, 1), np.roll(score, -1)
    peaks = np.flatnonzero((score >= before) & (score >= after))
    slope = (after - before)[peaks] / 2
    curve = (2 * score - before - after)[peaks] + 1e-300
    heights, places = score[peaks] + slope**2 / (2 * curve), peaks + slope / curve
    distances = (places[heights >= share * heights.max()] - near + size / 2) % size - size / 2
    return near + float(min(distances, key=abs, default=0.0))


def lateness_chips(now: np.ndarray, before: np.ndarray, frequencies: np.ndarray) -> float:
    """By how much responses (rx, tx, F) lie later than earlier ones; 0 if they are not alike."""
    cross = np.sum(now * before.conj(), axis=(0, 1), dtype=complex)
    radians = 2 * np.pi * frequencies
    trials = np.arange(-_FINE_REACH_CHIPS, _FINE_REACH_CHIPS, 1 / _FINE_STEPS_PER_CHIP)
    match = np.abs(np.exp(1j * np.outer(trials, radians)) @ cross)
    if match.max() < _COHERENT * np.linalg.norm(now) * np.linalg.norm(before):
        return 0.0
    late = float(trials[match.argmax()])
    for _ in range(3):
        terms = cross * np.exp(1j * radians * late)
        value, slope, curve = terms.sum(), terms @ (1j * radians), -terms @ radians**2
        bend = abs(slope) ** 2 + (value.conjugate() * curve).real
        late -= float(np.clip((value.conjugate() * slope).real / min(bend, -1e-300), -0.1, 0.1))
    return late
