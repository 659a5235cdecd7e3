"""Averaging the settled periods of each dwell, and what shows between those periods."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from sdr_app.sounding.switched.solver import ResponseSolver
from sdr_app.waveforms.switching import ScanSchedule

_CELLS = 8


def energy(values: np.ndarray) -> np.ndarray:
    """Summed squares over the last axis."""
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    return np.einsum("...k,...k->...", parts, parts).astype(float)


@dataclass(frozen=True)
class Dwells:
    """One scan's dwells. Arrays start with (rx chain, dwell); powers are per bin of one period.

    Attributes:
        mean: (..., bins) the periods' mean spectrum, as if taken at the middle of the scan.
        slope: (..., bins) its change per period; zero if there is one period.
        changes: (..., cells) half the power of the change from one period to the next, which is
            the noise in a steady dwell. With few periods, cells are parts of a period.
        phase_changes: (..., periods - 1) the part of that which a common phase explains.
    """

    mean: np.ndarray
    slope: np.ndarray
    changes: np.ndarray
    phase_changes: np.ndarray


class DwellReader:
    """Cuts scans into periods and averages them.

    `clocks` is always the pair (carrier offset, chip rate offset) in hertz: the component at
    x cycles per chip turns at `clocks[0] + x * clocks[1]`.

    Attributes:
        times_s: (dwell,) the middle of each dwell's periods, from the middle of the scan.
        slope_weight: a bin's noise over that of its `Dwells.slope`.
    """

    def __init__(self, schedule: ScanSchedule, solver: ResponseSolver) -> None:
        self.periods, self._length = schedule.periods, schedule.period_samples
        self._rate_hz, self._solver = float(schedule.sample_rate_hz), solver
        self.period_s = self._length / self._rate_hz
        self._first = schedule.first_samples()
        self._columns = solver.bins % self._length
        self.times_s = (self._first - self._first.mean()) / self._rate_hz
        # The waveform runs on through the scan, so each dwell starts somewhere else in it.
        start_cycles = np.outer(self._first % self._length, solver.bins) / self._length
        self._to_scan_start = np.exp(-2j * np.pi * start_cycles).astype(np.complex64)
        self._places = np.arange(self.periods) - (self.periods - 1) / 2
        self.slope_weight = float(np.sum(self._places**2))
        weights = [np.full(self.periods, 1 / self.periods), self._places / (self.slope_weight or 1)]
        self._weights = np.array(weights, np.complex64)
        self._ramp = ((np.arange(self._length) + 0.5) / self._length - 0.5).astype(np.float32)

    def cut(self, scan: np.ndarray) -> np.ndarray:
        """A copy of the settled periods (rx chain, dwell, period, sample) of a scan (rx, n)."""
        count = self.periods * self._length
        dwells = np.stack([scan[:, first : first + count] for first in self._first], axis=1)
        return dwells.reshape(*dwells.shape[:2], self.periods, self._length)

    def spectra(self, periods: np.ndarray, offset_hz: float) -> np.ndarray:
        """The sounded bins of `periods` (..., sample), with the offset removed in each."""
        turn = np.exp(-2j * np.pi * offset_hz * self.period_s * self._ramp) / self._length
        spectra = fft.fft(periods * turn.astype(np.complex64), overwrite_x=True)
        return spectra.take(self._columns, axis=-1)

    def average(self, periods: np.ndarray, clocks: np.ndarray) -> Dwells:
        """Average what `cut` gave, with the `clocks`' offsets removed across the whole scan."""
        cycles = self._solver.cycles
        spectra = self.spectra(periods, clocks[0])
        spectra *= undoing(clocks, self._places * self.period_s, cycles)
        mean, slope = np.moveaxis(self._weights @ spectra, 2, 0)
        steps = np.diff(spectra, axis=2)
        if 1 < self.periods < 4:
            changes = self.cells(steps).reshape(*mean.shape[:2], -1) / 2
        else:
            changes = energy(steps) / (2 * len(cycles))
        along = (steps @ mean.conj()[..., None])[..., 0].imag.astype(float) ** 2
        phase_changes = along / (2 * len(cycles) * energy(mean)[..., None] + 1e-300)
        placed = self._to_scan_start * undoing(clocks, self.times_s, cycles)
        return Dwells(mean * placed, slope * placed, changes, phase_changes)

    def as_heard(self, spectra: np.ndarray) -> np.ndarray:
        """Spectra like `Dwells.mean`, put back to start where their dwell's periods do."""
        return spectra * self._to_scan_start.conj()

    def cells(self, spectra: np.ndarray) -> np.ndarray:
        """The power per bin (..., cell) in consecutive parts of the period."""
        count = int(np.clip(spectra.shape[-1] // 16, 1, _CELLS))
        power = np.abs(self._samples(spectra)) ** 2 / spectra.shape[-1]
        return np.stack([part.mean(axis=-1) for part in np.array_split(power, count, axis=-1)], -1)

    def turning(self, spectra: np.ndarray) -> np.ndarray:
        """How one period's `spectra` change if they turn by a radian over the period."""
        turned = fft.fft(1j * self._ramp * self._samples(spectra), norm="forward")
        return turned.take(self._columns, axis=-1)

    def _samples(self, spectra: np.ndarray) -> np.ndarray:
        full = np.zeros((*spectra.shape[:-1], self._length), np.complex64)
        full[..., self._columns] = spectra
        return fft.ifft(full, norm="forward", overwrite_x=True)


def undoing(clocks: np.ndarray, times_s: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """The factors (times, frequencies) that undo the `clocks`' turning since time 0."""
    turns = np.outer(times_s, clocks[0] + clocks[1] * cycles)
    radians = (-2 * np.pi * (turns - np.round(turns))).astype(np.float32)
    return np.cos(radians) + np.complex64(1j) * np.sin(radians)


def clipped_counts(periods: np.ndarray) -> np.ndarray:
    """I and Q values at the rails (rx chain, dwell), whatever the full scale was."""
    counts = np.zeros(periods.shape[:2], int)
    for chain, values in enumerate(periods.view(np.float32).reshape(*counts.shape, -1)):
        rail = (values == values.max()) | (values == values.min())
        if 8 <= np.count_nonzero(rail) < rail.size:
            inside = values[~rail]
            # Coarse quantisation crowds the top level too, but the next one down even more.
            if rail.sum() > 2 * np.sum((inside == inside.max()) | (inside == inside.min())):
                counts[chain] = rail.sum(axis=1)
    return counts
