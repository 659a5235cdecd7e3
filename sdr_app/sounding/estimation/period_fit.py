"""A close look at a single period: finding the code, and fitting carrier, DC and fading.

This is slow, plain NumPy. It runs when a location starts and when a period looks wrong.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from sdr_app.sounding.estimation.window import TapSolver
from sdr_app.waveforms.waveform import Waveform

_FALSE_ALARMS_PER_SEARCH_STEP = 1e-6
_CELLS = 16


@dataclass(frozen=True)
class Fit:
    """One period fitted in one window. Powers are per chip and per chain, shape (rx,).

    Attributes:
        taps: (rx, tx, lags) the solver's taps.
        residual: (rx, chips) what is left, in time order.
        variation: power explained by the channel changing smoothly within the period.
    """

    offset_hz: float
    dc: np.ndarray
    taps: np.ndarray
    residual: np.ndarray
    noise: np.ndarray
    variation: np.ndarray

    @property
    def signal(self) -> np.ndarray:
        return np.sum(np.abs(self.taps) ** 2, axis=(1, 2))

    @property
    def quality(self) -> float:
        """Signal over noise, all chains together."""
        return float(self.signal.sum() / (self.noise.sum() + 1e-30))

    def noise_cells(self, skip_chips: int = 0) -> np.ndarray:
        """`noise` in consecutive parts of the period, shape (rx, parts)."""
        power = np.abs(self.residual) ** 2
        power *= (self.noise / (power.mean(axis=1) + 1e-30))[:, None]
        parts = int(np.clip(power.shape[1] // 128, 1, _CELLS))
        cells = np.array_split(power[:, skip_chips:], parts, axis=1)
        return np.stack([cell.mean(axis=1) for cell in cells], axis=1)


class PeriodFitter:
    """Plain estimators for one waveform. A period is (rx, samples)."""

    def __init__(self, waveform: Waveform, solver: TapSolver) -> None:
        self._waveform, self._solver = waveform, solver
        self._time = (np.arange(waveform.chips, dtype=np.float32) + 0.5) / waveform.chips - 0.5
        # Noise that all chains share leaves only as many independent terms as transmitters.
        terms = waveform.transmitters
        self._threshold = special.gammainccinv(
            terms, _FALSE_ALARMS_PER_SEARCH_STEP / waveform.chips
        ) / special.gammainccinv(terms, 0.5)

    def _transform(self, period: np.ndarray, offset_hz: float) -> np.ndarray:
        waveform = self._waveform
        time_s = (
            np.arange(waveform.samples) - (waveform.samples - 1) / 2
        ) / waveform.sample_rate_hz
        return fft.fft(period * np.exp(-2j * np.pi * offset_hz * time_s).astype(np.complex64))

    def _fold(self, spectrum: np.ndarray, fraction: float = 0.0, bin_shift: int = 0) -> np.ndarray:
        """Filter, and sample once a chip `fraction` of a chip late: a (rx, chips) spectrum."""
        waveform = self._waveform
        bins, chips = waveform.bins, waveform.chips
        weights = waveform.receive_filter
        if fraction:
            weights = weights * np.exp(2j * np.pi * bins * fraction / chips)
        band = np.take(spectrum, bins + bin_shift, axis=1, mode="wrap")
        band *= weights.astype(np.complex64)
        negative = -bins[0]
        folded = np.zeros((len(spectrum), chips), np.complex64)
        folded[:, : len(bins) - negative] = band[:, negative:]
        folded[:, chips - negative :] += band[:, :negative]
        return folded

    def _profiles(self, folded: np.ndarray) -> np.ndarray:
        lags = self._solver.correlate(folded)
        return np.sum(lags.real**2 + lags.imag**2, axis=1)

    def _pooled_profile(self, folded: np.ndarray) -> np.ndarray:
        # Equal weights keep one jammed chain from hiding the others.
        profiles = self._profiles(folded)
        return np.sum(profiles / (profiles.mean(axis=1, keepdims=True) + 1e-30), axis=0)

    def _stands_out(self, profile: np.ndarray, by: float = 1.0) -> bool:
        return bool(profile.max() > by * self._threshold * np.median(profile))

    def search(
        self, period: np.ndarray, around_hz: float, reach_hz: float
    ) -> tuple[float, np.ndarray] | None:
        """Look for the code at carrier offsets half a bin apart, nearest `around_hz` first.

        Returns the best offset in hertz and the power at every lag (chips,), or None.
        """
        period = period - period.mean(axis=1, keepdims=True)
        period /= np.abs(period).max() + 1e-30
        step_hz = 0.5 / float(self._waveform.period_s)
        spectra = [self._transform(period, around_hz + half * step_hz) for half in (0, 1)]
        reach = min(int(np.ceil(reach_hz / step_hz)), self._waveform.chips // 2)
        best: tuple[int, np.ndarray] | None = None
        last = reach
        for step in sorted(range(-reach, reach + 1), key=abs):
            if abs(step) > last:
                break
            profile = self._pooled_profile(self._fold(spectra[step % 2], bin_shift=step // 2))
            if profile.max() > best[1].max() if best else self._stands_out(profile):
                best = step, profile
                # A strong signal also shows, weakly, up to several bins from its true offset.
                last = abs(step) + (4 if self._stands_out(profile, by=10) else 24)
        return (around_hz + best[0] * step_hz, best[1]) if best else None

    def taps(
        self, period: np.ndarray, fit: Fit, origin_chips: float, solver: TapSolver
    ) -> np.ndarray:
        """Taps (rx, tx, lags) from `origin_chips` on, with `fit`'s carrier offset and DC."""
        spectrum = self._transform(period - fit.dc[:, None], fit.offset_hz)
        return solver.solve(self._fold(spectrum, origin_chips % 1), int(origin_chips // 1))

    def fit(
        self, period: np.ndarray, origin_chips: float, offset_hz: float, solver: TapSolver
    ) -> Fit:
        """Fit taps, carrier offset and DC to a period, starting from a rough `offset_hz`."""
        first, period_s = int(origin_chips // 1), float(self._waveform.period_s)
        dc = period.mean(axis=1)
        dc_gain = self._waveform.receive_filter[self._waveform.bins == 1] * period.shape[1]
        for _ in range(8):
            spectrum = self._transform(period - dc[:, None], offset_hz)
            folded = self._fold(spectrum, origin_chips % 1)
            taps = solver.solve(folded, first)
            model = solver.synthesise(taps, first)
            residual = fft.ifft(folded - model)
            slope = self._time * fft.ifft(model)
            turn_rad = float(np.vdot(slope, residual).imag / (np.vdot(slope, slope).real + 1e-30))
            # Once the carrier is removed, a DC offset is a tone. Bin 0 is ignored anyway.
            tone = np.exp(-2j * np.pi * offset_hz * period_s * self._time)
            tone = (tone - tone.mean()) * dc_gain / len(tone)
            ridge = 0.01 * abs(dc_gain[0]) ** 2 / len(tone)
            dc_step = residual @ tone.conj() / (np.vdot(tone, tone).real + ridge)
            dc = (dc + dc_step).astype(np.complex64)
            residual -= (dc_step[:, None] * tone + 1j * turn_rad * slope).astype(np.complex64)
            offset_hz += float(np.clip(turn_rad, -2, 2)) / (2 * np.pi * period_s)
            if abs(turn_rad) < 2e-3:
                break
        noise = np.sum(np.abs(residual) ** 2, axis=1) / (len(self._time) - solver.unknowns)
        return Fit(offset_hz, dc, taps, residual, noise, np.zeros_like(noise))

    def with_fading(self, fit: Fit, origin_chips: float, solver: TapSolver) -> Fit:
        """`fit` again, letting every tap follow a parabola through the period."""
        chips, first = len(self._time), int(origin_chips // 1)
        shapes = [self._time, self._time**2 - np.float32(1 / 12), np.ones_like(self._time)]
        if len(shapes) * solver.unknowns > chips // 2:
            return fit
        residual = fit.residual.copy()
        # The shapes are nearly orthogonal, so a few sweeps reach the joint solution.
        for shape in shapes * 3:
            taps = solver.solve(fft.fft(residual * shape), first) / np.mean(shape**2)
            residual -= shape * fft.ifft(solver.synthesise(taps, first))
        noise = np.sum(np.abs(residual) ** 2, axis=1) / (chips - len(shapes) * solver.unknowns)
        return Fit(
            fit.offset_hz, fit.dc, fit.taps, residual, noise, np.maximum(fit.noise - noise, 0)
        )

    def leftover_peak(self, fit: Fit, chains: np.ndarray) -> tuple[int, float] | None:
        """The lag and power of the strongest copy of the code left in some `chains`' residual."""
        folded = fft.fft(fit.residual[chains])
        pooled = self._pooled_profile(folded)
        if not self._stands_out(pooled):
            return None
        lag = int(pooled.argmax())
        near = self._profiles(folded).sum(axis=0).take([lag - 1, lag, lag + 1], mode="wrap")
        return lag, float(near.sum()) / self._solver.code_energy**2
