"""Bringing measured tones onto an even grid without holes."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, ndimage

from sdr_app import limits
from sdr_app.errors import SounderError

# Instruments round the frequencies they print. Within this share of a step, a tone is on the grid.
_ROUNDING = 0.05
# Both estimates solve a dense system, whose side these bound.
_MOST_HOLES = 2048
_MOST_UNEVEN_TONES = 1024
_ROUNDS = 6
# No delay is expected to hold less than this share of the strongest one's power.
_LEAST_POWER = 1e-7


@dataclass(frozen=True)
class ToneGrid:
    """`count` tones `step_hz` apart, and where each measured one lies among them, in `steps`."""

    step_hz: float
    count: int
    steps: np.ndarray

    @classmethod
    def of(cls, frequencies_hz: np.ndarray) -> "ToneGrid":
        """The grid of rising `frequencies_hz`."""
        apart_hz, offsets_hz = np.diff(frequencies_hz), frequencies_hz - frequencies_hz[0]
        usual_hz = np.median(apart_hz)
        whole = np.r_[0, np.cumsum(np.maximum(np.rint(apart_hz / usual_hz), 1))]
        steps = offsets_hz / offsets_hz[-1] * whole[-1]
        if np.abs(steps - whole).max() <= _ROUNDING:
            steps = whole
        else:
            steps = offsets_hz / offsets_hz[-1] * np.rint(offsets_hz[-1] / usual_hz)
        grid = cls(float(offsets_hz[-1] / steps[-1]), round(steps[-1]) + 1, steps)
        if not grid.is_even and max(len(steps), grid.count / 2) > _MOST_UNEVEN_TONES:
            raise SounderError(
                f"the tones are unevenly spaced, and more than {_MOST_UNEVEN_TONES}; choose an "
                "evenly spaced part with --band, or save the frequencies with more digits"
            )
        if grid.count > limits.MAX_TONES:
            raise SounderError("the tones span too many steps; choose one --band at a time")
        return grid

    @property
    def is_even(self) -> bool:
        return bool(np.all(self.steps == np.rint(self.steps)))

    @property
    def places(self) -> np.ndarray:
        """Each measured tone's place in the band, between -1/2 and 1/2."""
        return (self.steps - (self.count - 1) / 2) / self.count

    def nearest(self, tones: np.ndarray) -> np.ndarray:
        """`tones` (..., tone) each at its nearest step, with zeros in the holes."""
        if len(self.steps) == self.count and self.is_even:
            return tones
        spread = np.zeros((*tones.shape[:-1], self.count), complex)
        spread[..., np.rint(self.steps).astype(int)] = tones
        return spread

    def filled(self, tones: np.ndarray, present: np.ndarray) -> np.ndarray:
        """The response (snapshot, rx, tx, count) at every step, from the tones `present`.

        Zeros in the holes would scatter each path over all delays. The likeliest values under
        the delay profile go there instead, and the profile is refined with them in turn.
        """
        even = self.nearest(tones)
        if present.all() and even is tones:
            return tones
        even = even.copy()
        patterns: dict[bytes, list[int]] = {}
        for number, pattern in enumerate(present):
            patterns.setdefault(pattern.tobytes(), []).append(number)
        for rows in patterns.values():
            if self.is_even:
                known = self.steps[present[rows[0]]].astype(int)
                even[rows] = _without_holes(even[rows], np.setdiff1d(range(self.count), known))
            else:
                even[rows] = self._resampled(tones[rows], present[rows[0]], even[rows])
        return even

    def _resampled(self, tones: np.ndarray, present: np.ndarray, rough: np.ndarray) -> np.ndarray:
        """Wiener interpolation, for paths from a quarter of the range before the strongest."""
        count = self.count
        strongest = (_profile(rough).argmax() + count // 4) % count - count // 4
        delays = strongest + np.arange(-(count // 2), 2 * count - count // 2) / 2
        measured, wanted = (
            np.exp(-2j * np.pi * np.outer(steps, delays) / count)
            for steps in (self.steps[present], np.arange(count))
        )
        columns = tones[..., present].reshape(-1, len(measured)).T
        gains = measured.conj().T @ columns
        for _ in range(_ROUNDS // 2):
            power = ndimage.uniform_filter1d(np.mean(np.abs(gains) ** 2, axis=1), 3)
            weighted = measured * (power / power.max() + _LEAST_POWER)
            covariance = weighted @ measured.conj().T + 1e-5 * np.eye(len(measured))
            gains = weighted.conj().T @ linalg.solve(covariance, columns, assume_a="pos")
        return (wanted @ gains).T.reshape(rough.shape)


def _profile(even: np.ndarray) -> np.ndarray:
    return np.mean(np.abs(fft.ifft(even)) ** 2, axis=(0, 1, 2))


def _without_holes(even: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """`even` with the values in its `holes` that minimise the sum of |tap|^2 / profile."""
    count = even.shape[3]
    if len(holes) > min(_MOST_HOLES, 0.9 * count):
        raise SounderError(
            f"{len(holes):,} of the band's {count:,} tones are missing; choose another --band"
        )
    # A taper confines each path to a few taps, which makes the profile a far better guide.
    taper = np.sin(np.pi * (np.arange(count) + 0.5) / count)
    even = even * taper
    taps = fft.ifft(even)
    for _ in range(_ROUNDS if len(holes) else 0):
        power = ndimage.uniform_filter1d(_profile(even), 3, mode="wrap")
        weights = 1 / (power / power.max() + _LEAST_POWER)
        precision = (fft.fft(weights) / count)[holes[:, None] - holes]
        pull = fft.fft(taps * weights)[..., holes]
        values = linalg.solve(precision, -pull.reshape(-1, len(holes)).T, assume_a="pos")
        even[..., holes] = values.T.reshape(pull.shape)
    return even / taper
