"""Measuring how far one channel response is delayed from another.

Responses are spectra (rx, tx, bins) of half-chip taps, as the estimator gives them.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

_GRID = 4


@lru_cache(maxsize=8)
def _radians_per_chip(bins: int) -> np.ndarray:
    return 2 * np.pi * np.fft.fftfreq(bins, 0.5)


def advanced(spectra: np.ndarray, chips: np.ndarray | float) -> np.ndarray:
    """`spectra` made earlier by `chips`: one number, or one for each receive chain."""
    ramp = np.exp(1j * np.multiply.outer(chips, _radians_per_chip(spectra.shape[-1])))
    return spectra * ramp[..., None, :].astype(np.complex64)


def reframed(values: np.ndarray, length: int, first: int) -> np.ndarray:
    """`length` of the `values` from place `first` on, with zeros where there are none."""
    places = first + np.arange(length)
    return values.take(places, axis=-1, mode="clip") * ((places >= 0) & (places < values.shape[-1]))


def energy(spectra: np.ndarray) -> np.ndarray:
    """Summed squares over the last two axes."""
    flat = np.ascontiguousarray(spectra).reshape(*spectra.shape[:-2], -1).view(spectra.real.dtype)
    return np.einsum("...k,...k->...", flat, flat).astype(float)


def power_profile(spectra: np.ndarray) -> np.ndarray:
    """Power against delay in quarter chips, all links summed and the noise floor removed."""
    power = np.sum(np.abs(_interpolated(spectra, 2)) ** 2, axis=(0, 1))
    return np.maximum(power - 2 * np.quantile(power, 0.25), 0)


def profile_changes(spectra: np.ndarray) -> np.ndarray:
    """The mismatch (periods - 1,) of each period's magnitudes with those of the one before."""
    responses = fft.ifft(spectra)
    sizes = np.sqrt(np.sum(responses.real**2 + responses.imag**2, axis=(1, 2), dtype=float))
    sizes /= np.linalg.norm(sizes, axis=1, keepdims=True) + 1e-150
    return 1 - np.sum(sizes[1:] * sizes[:-1], axis=1) ** 2


def _interpolated(spectra: np.ndarray, factor: int) -> np.ndarray:
    bins = spectra.shape[-1]
    padded = np.zeros((*spectra.shape[:-1], factor * bins), spectra.dtype)
    padded[..., : bins // 2] = spectra[..., : bins // 2]
    padded[..., -bins // 2 :] = spectra[..., bins // 2 :]
    return fft.ifft(padded, overwrite_x=True)


def _grid_shift(score: np.ndarray) -> float:
    """The delay in chips at which a circular `_interpolated` score peaks."""
    half = len(score) // 2
    return ((int(score.argmax()) + half) % len(score) - half) / (2 * _GRID)


class Overlap:
    """How well a response matches an earlier one at each delay; each chain's phase is free."""

    def __init__(self, cross: np.ndarray, scale: np.ndarray) -> None:
        self._cross, self._scale = cross, scale
        self._radians = _radians_per_chip(cross.shape[-1])

    @classmethod
    def coherent(cls, now: np.ndarray, before: np.ndarray) -> "Overlap":
        """Compare the complex responses: exact while the channel stands still."""
        cross = np.sum(now * before.conj(), axis=1).astype(complex)
        return cls(cross, np.sqrt(energy(now) * energy(before)))

    @classmethod
    def of_profiles(cls, now: np.ndarray, before: np.ndarray) -> "Overlap":
        """Compare two `power_profile`s: rough, but it survives fading."""
        bins = len(now) // 2
        a, b = (np.roll(fft.fft(np.sqrt(p)), bins // 2)[:bins] for p in (now, before))
        return cls.coherent(*(fft.ifftshift(side)[None, None] for side in (a, b)))

    def chain(self, index: int) -> "Overlap":
        return Overlap(self._cross[index : index + 1], self._scale[index : index + 1])

    def mismatch(self, shift_chips: float) -> float:
        """The share of energy that a delay of `shift_chips` leaves unexplained."""
        matched = np.abs(self._cross @ np.exp(1j * self._radians * shift_chips)).sum()
        return float(1 - (matched / (self._scale.sum() + 1e-300)) ** 2)

    def best(self, near_chips: float | None = None) -> float:
        """The best delay in chips: over the whole window, or the local one `near_chips`."""
        shift = near_chips
        if shift is None:
            shift = _grid_shift(np.abs(_interpolated(self._cross, _GRID)).sum(axis=0))
        for _ in range(6):
            terms = self._cross * np.exp(1j * self._radians * shift)
            value, slope = terms.sum(axis=1), terms @ (1j * self._radians)
            curve = np.vdot(slope, slope).real - np.vdot(value, terms @ self._radians**2).real
            if curve >= 0:
                break
            step = float(np.clip(-np.vdot(value, slope).real / curve, -0.25, 0.25))
            shift += step
            if abs(step) < 1e-3:
                break
        return shift


def chain_offsets(spectra: np.ndarray, noise: np.ndarray, sample_chips: float) -> np.ndarray:
    """Each chain's lateness in chips, judged from one period alone; zero where not evident.

    All links share the same path delays, so a chain's responses are combinations of the
    other chains', unless it is out of step. `noise` (rx,) is each chain's noise energy.
    """
    receivers, _, bins = spectra.shape
    offsets = np.zeros(receivers)
    weights = np.sqrt(energy(spectra)) + 1e-30
    shares = noise / weights**2
    unit = spectra / weights[:, None, None]
    # A single link cannot show whether a different delay is the chain's or the channel's.
    if receivers < 2 or spectra.shape[1] * receivers < 4:
        return offsets
    # With three or more chains, one at a time against the rest; then half against half.
    groups = [[r] for r in range(receivers)] if receivers > 2 else []
    groups += [list(range(receivers // 2, receivers))] if receivers % 2 == 0 else []
    for group in groups:
        others = np.delete(unit, group, axis=0).reshape(-1, bins)
        _, values, basis = np.linalg.svd(others, full_matrices=False)
        basis = basis[values**2 > max(shares.mean(), 1e-3 * values[0] ** 2)]
        cross = unit[group].reshape(-1, 1, bins) * basis.conj()
        held = np.sum(np.abs(_interpolated(cross, _GRID) * (_GRID * bins)) ** 2, axis=(0, 1))
        missed = 1 - held / len(group) - shares[group].mean()
        shift = _grid_shift(held)
        evident = missed[0] > 0.02 + shares[group].mean() and missed.min() < 0.2 * missed[0]
        if evident and abs(shift) >= max(0.7 * sample_chips, 0.25):
            offsets[group] = round(shift / sample_chips) * sample_chips
            break
    return offsets
