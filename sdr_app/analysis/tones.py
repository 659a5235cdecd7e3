"""Turning channels measured as tones into taps."""

import numpy as np

from sdr_app.errors import SounderError

_TAPS = 32
_OVERSAMPLING = 16
_MAX_GRID = 1 << 14


def tones_to_taps(
    tones: np.ndarray, frequencies_hz: np.ndarray, taps: int = _TAPS, align: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Taps (snapshot, rx, tx, delay) and their delays in seconds, by least squares.

    Tones (snapshot, rx, tx, tone) may have holes: frequencies that are absent, NaN, or zero
    on all links. With `align`, each snapshot's timing is matched to the others', one shift
    for all its links. Delay 0 is the strongest arrival, a quarter of the way into the window.
    """
    if not np.isfinite(frequencies_hz).all() or len(np.unique(frequencies_hz)) != tones.shape[3]:
        raise SounderError(
            f"frequencies_hz must hold {tones.shape[3]} different values, one for each tone; "
            "check the axis order"
        )
    present = np.isfinite(tones).all(axis=(1, 2)) & (tones != 0).any(axis=(1, 2))
    used = present.any(axis=0)
    tones = np.where(present[:, None, None], tones, 0)[..., used].astype(complex)
    present, frequencies_hz = present[:, used], frequencies_hz[used].astype(float)
    if not present.size or present.sum(axis=1).min() < 4:
        raise SounderError("a snapshot has fewer than 4 usable tones; remove it, or give taps")
    offsets_hz = frequencies_hz - (frequencies_hz.max() + frequencies_hz.min()) / 2
    step_hz = float(np.median(np.diff(np.sort(offsets_hz))))
    spacing_s = 1 / (np.ptp(offsets_hz) + step_hz)
    taps = min(taps, int(present.sum(axis=1).min()))
    delays_s = (np.arange(taps) - taps // 4) * spacing_s
    timing_s = _timing_s(tones, offsets_hz, step_hz, spacing_s, align)
    tones = tones * np.exp(2j * np.pi * np.outer(timing_s, offsets_hz))[:, None, None]
    basis = np.exp(-2j * np.pi * np.outer(offsets_hz, delays_s))
    result = np.empty((*tones.shape[:3], taps), complex)
    patterns, which = np.unique(present, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        # Wide holes leave some tap combinations unobserved; those are set to zero, not guessed.
        inverse = np.linalg.pinv(basis * pattern[:, None], rcond=0.05)
        result[which.ravel() == number] = tones[which.ravel() == number] @ inverse.T
    return result, delays_s


def _timing_s(
    tones: np.ndarray, offsets_hz: np.ndarray, step_hz: float, spacing_s: float, align: bool
) -> np.ndarray:
    """The delay (snapshot,) to remove from each snapshot."""
    count = len(tones)
    bins = np.round((offsets_hz - offsets_hz.min()) / step_hz).astype(int)
    if bins.max() > _MAX_GRID:
        raise SounderError("the tones span too many steps; analyse one band at a time")
    points = _OVERSAMPLING * (bins.max() + 1)
    grid_s = np.fft.fftfreq(points, step_hz)
    links = tones.reshape(count, -1, len(bins))

    def on_grid(values: np.ndarray) -> np.ndarray:
        spread = np.zeros((*values.shape[:-1], points), np.complex64)
        spread[..., bins] = values
        return np.abs(np.fft.ifft(spread))

    def peak_s(score: np.ndarray) -> float:
        at = int(score.argmax())
        left, middle, right = score.take([at - 1, at, at + 1], mode="wrap")
        curve = left - 2 * middle + right
        return float(grid_s[at] + (0.5 * (left - right) / curve if curve else 0) * grid_s[1])

    # Profiles survive fading and phase jumps, so they are what is matched.
    spectra = np.array([np.fft.rfft(np.sum(on_grid(one) ** 2, axis=0)) for one in links])
    spectra /= spectra[:, :1].real
    cycles = np.arange(spectra.shape[1]) * step_hz
    timing_s = np.zeros(count)
    reference = spectra[0] if align else spectra.mean(axis=0)
    for _ in range(3 if align else 0):
        timing_s = np.array([peak_s(np.fft.irfft(s * reference.conj(), points)) for s in spectra])
        reference = np.mean(spectra * np.exp(2j * np.pi * np.outer(timing_s, cycles)), axis=0)
    if align:
        # Where the channel holds still, its complex response gives far finer timing.
        aligned = links * np.exp(2j * np.pi * np.outer(timing_s, offsets_hz))[:, None]
        anchor = aligned[0]
        for number, one in enumerate(aligned):
            match = on_grid(np.sum(one * anchor.conj(), axis=0)) * points
            alike = match.max() > 0.9 * np.linalg.norm(one) * np.linalg.norm(anchor)
            if alike and abs(peak_s(match)) < spacing_s:
                timing_s[number] += peak_s(match)
    return timing_s + peak_s(np.fft.irfft(reference, points))
