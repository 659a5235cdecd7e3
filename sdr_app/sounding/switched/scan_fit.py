"""One scan on its own: its links' responses, its clocks, and the faults that it shows."""

from dataclasses import dataclass, replace

import numpy as np

from sdr_app.records.periods import Reason
from sdr_app.sounding.switched import clocks as clock_fits
from sdr_app.sounding.switched import thresholds
from sdr_app.sounding.switched.clocks import ClockEstimate
from sdr_app.sounding.switched.dwells import DwellReader, Dwells, clipped_counts, energy
from sdr_app.sounding.switched.placement import WindowPlacer
from sdr_app.sounding.switched.solver import ResponseSolver
from sdr_app.sounding.switched.variation import DwellChange, dwell_change

_MAX_PASSES = 4
# With fewer bins than this, an echo does not stand out of its own correlation sidelobes.
_FEW_BINS = 256


@dataclass(frozen=True)
class ScanFit:
    """A scan with the waveform in it. Arrays start with (rx chain, dwell).

    Attributes:
        responses: (..., tx chain, F) from `origin_chips` on, with `removed_hz` taken out.
        clocks: this scan's own estimate of both offsets.
        signal: the received power.
        noise: per bin of one period.
        unsteady: which dwells changed while they were averaged.
        outside_share: the share of the signal in echoes that the taps do not hold.
        misfit: the error that whatever the fit leaves, beyond noise, puts in the responses.
        wrapped_share: its share at the far end of a short period, where no path should be.
    """

    responses: np.ndarray
    origin_chips: float
    profile: np.ndarray
    removed_hz: np.ndarray
    clocks: ClockEstimate
    signal: np.ndarray
    noise: np.ndarray
    unsteady: np.ndarray
    outside_share: float
    misfit: float
    wrapped_share: float
    change: DwellChange | None


@dataclass(frozen=True)
class Scan:
    """A scan's first verdict, and its `level` and `clipped` values (rx chain, dwell)."""

    reason: Reason
    level: np.ndarray
    clipped: np.ndarray
    fit: ScanFit | None = None


class ScanFitter:
    """Fits scans in order, each starting from the clocks and window of the last sound one."""

    def __init__(
        self, reader: DwellReader, solver: ResponseSolver, near_hz: float, reach_hz: float
    ) -> None:
        self._reader, self._solver = reader, solver
        self._near_hz, self._reach_hz = near_hz, reach_hz
        self._placer = WindowPlacer(solver.window, solver.chips)
        self._clocks_hz: np.ndarray | None = None
        self._placed_s = 0.0

    def fit(self, samples: np.ndarray, time_s: float, start_chips: float, absolute: bool) -> Scan:
        """Fit a scan (rx chain, n) that starts `start_chips` into the waveform's period."""
        periods = self._reader.cut(samples)
        by_dwell = periods.reshape(*periods.shape[:2], -1)
        clipped = clipped_counts(periods)
        periods -= by_dwell.mean(axis=(1, 2))[:, None, None, None]
        level = energy(by_dwell) / by_dwell.shape[2]
        if not np.isfinite(level).all():
            return Scan(Reason.NOT_FINITE, level, clipped)
        fit = None
        if self._clocks_hz is not None and level.any():
            fit = self._converged(periods, self._clocks_hz, time_s, start_chips, absolute)
        if (fit is None or fit.unsteady.mean() > 0.5) and level.any():
            offset_hz = clock_fits.search_offset_hz(
                periods, self._reader, self._solver, self._near_hz, self._reach_hz
            )
            start_hz = np.array([offset_hz, 0.0])
            fit = self._converged(periods, start_hz, time_s, start_chips, absolute) or fit
        if fit is None:
            return Scan(Reason.NO_SIGNAL, level, clipped)
        # Without noise, a periodic signal meets its own peak in every period.
        clipped *= fit.noise.sum() * len(self._solver.bins) > 1e-7 * fit.signal.sum()
        if clipped.max() > thresholds.CLIPPED_SHARE * 2 * by_dwell.shape[2]:
            return Scan(Reason.CLIPPED, level, clipped, fit)
        if fit.unsteady.any():
            return Scan(Reason.UNSTEADY_DWELL, level, clipped, fit)
        self._placer.keep(fit.profile, fit.origin_chips)
        self._clocks_hz, self._placed_s = fit.clocks.offsets_hz, time_s
        return Scan(Reason.ACCEPTED, level, clipped, fit)

    def _converged(
        self,
        periods: np.ndarray,
        clocks_hz: np.ndarray,
        time_s: float,
        start_chips: float,
        absolute: bool,
    ) -> ScanFit | None:
        """The fit once the clocks are known well enough to average; None if there is no signal."""
        reader, solver = self._reader, self._solver
        for _ in range(_MAX_PASSES):
            dwells = reader.average(periods, clocks_hz)
            profile = solver.profiles(solver.advanced(dwells.mean, -start_chips)).sum(axis=(0, 1))
            drift_chips = -clocks_hz[1] * (time_s - self._placed_s)
            origin_chips = self._placer.place(profile, absolute, drift_chips)
            fit = self._solve(dwells, origin_chips - start_chips, clocks_hz, profile)
            if fit is None:
                return None
            left_hz = np.abs(fit.clocks.offsets_hz - clocks_hz)
            turn_rad = 2 * np.pi * left_hz * reader.period_s * reader.periods
            is_noise = left_hz**2 < 9 * fit.clocks.covariance.diagonal()
            if np.all((turn_rad < thresholds.TURN_IN_DWELL_RAD) | is_noise):
                break
            clocks_hz = fit.clocks.offsets_hz
        else:
            assert fit
            # A dwell that still turns has lost its signal to the averaging, unless it stepped.
            if turn_rad.max() > 1 and not fit.unsteady.any():
                return None
        assert fit
        return replace(fit, origin_chips=origin_chips)

    def _solve(
        self, dwells: Dwells, lag_chips: float, removed_hz: np.ndarray, profile: np.ndarray
    ) -> ScanFit | None:
        """Solve for the window that starts `lag_chips` after the scan's first sample."""
        reader, solver, window = self._reader, self._solver, self._solver.window
        bins, spectra = len(solver.bins), solver.advanced(dwells.mean, lag_chips)
        paths = solver.paths(spectra)
        fitted = spectra if window.whole else solver.fitted(paths)
        residual, explained = spectra - fitted, energy(fitted)
        unexplained = energy(residual) / max(bins - solver.rank, 1)
        changes = dwells.changes
        if reader.periods == 1:
            heard = reader.as_heard(solver.advanced(residual, -lag_chips))
            changes = reader.cells(heard) * bins / (bins - solver.rank)
        # float32 cannot resolve a noise below about -120 dB.
        noise = changes.mean(axis=2) + 1e-12 * explained.mean() / bins
        floor = max(noise.sum() / reader.periods, unexplained.sum()) * solver.rank
        if not explained.sum() > (1.5 if window.whole else 2.5) * floor:
            return None
        signal = np.maximum(explained - noise * solver.rank / reader.periods, 0)
        responses = solver.responses(paths)
        echoes, outside_share, wrapped_share = np.zeros(signal.shape), 0.0, 0.0
        excess = max(unexplained.sum() - 1.1 * noise.sum() / reader.periods, 0) / explained.sum()
        if window.whole:
            noise_share = floor / explained.sum()
            far_chips = thresholds.OCCUPIED_SHARE * window.span
            wrapped_share = solver.share_beyond(responses, far_chips, noise_share)
            outside_share = solver.share_beyond(responses, window.taps, noise_share)
            if wrapped_share > thresholds.NOT_THE_WAVEFORM:
                return None
        else:
            left = solver.profiles(residual)
            total = left.sum(axis=(0, 1))
            echoes = left[..., total > 10 * np.median(total)].sum(axis=2)
            outside_share = float(echoes.sum() / signal.sum())
            if bins < _FEW_BINS:
                outside_share = max(outside_share, excess * bins)
        if reader.periods == 1:
            left_over = clock_fits.within_period(fitted, residual, noise, lag_chips, reader, solver)
            # A chip rate's offset is removed only between periods, so all of it is still there.
            left_over = replace(left_over, offsets_hz=left_over.offsets_hz - [0, removed_hz[1]])
            allowance = 3 * echoes / bins
        else:
            left_over = clock_fits.between_periods(dwells, noise, reader, solver.cycles)
            # The largest of thousands of Gaussian phase steps is 50 times their median power.
            allowance = 50 * _usual(dwells.phase_changes, signal)
        return ScanFit(
            responses=responses,
            origin_chips=lag_chips,
            profile=profile,
            removed_hz=removed_hz,
            clocks=replace(left_over, offsets_hz=removed_hz + left_over.offsets_hz),
            signal=signal,
            noise=noise,
            unsteady=self._unsteady(changes, signal, allowance),
            outside_share=outside_share,
            misfit=excess * solver.rank,
            wrapped_share=wrapped_share,
            change=dwell_change(dwells, left_over, reader, solver.cycles),
        )

    def _unsteady(self, changes: np.ndarray, signal: np.ndarray, extra: np.ndarray) -> np.ndarray:
        """Which dwells hold a step: one cell that changes far more than the scan's usual one."""
        bins, periods = len(self._solver.bins), self._reader.periods
        cells_per_period = changes.shape[2] / max(periods - 1, 1)
        # A cell is a chi-squared variable, and a run of scans holds millions of them.
        freedom = bins / cells_per_period / 2
        noise = _usual(changes, signal) * (1.1 + 7 / np.sqrt(freedom) + 15 / freedom)
        material = thresholds.MATERIAL_STEP * signal.mean() / bins * periods * cells_per_period
        stepped = changes.max(axis=2) > noise + extra + material / 4
        # Slow switches spoil the same cell of every dwell, and so raise the usual one too.
        by_cell, pooled = changes.mean(axis=(0, 1)), freedom * signal.size
        quietest = by_cell.min() * (1.5 + 14 / np.sqrt(pooled) + 60 / pooled)
        if by_cell.max() > quietest + np.mean(extra) + material / 4 and not stepped.any():
            return np.ones_like(stepped)
        return stepped


def _usual(cells: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Each chain's median cell (rx chain, dwell), raised where a strong link adds its own noise."""
    median = np.median(cells.reshape(len(cells), -1), axis=1, keepdims=True)
    typical = np.maximum(np.median(signal, axis=1, keepdims=True), 0.1 * signal.mean())
    return median * np.maximum(signal / typical, 1)
