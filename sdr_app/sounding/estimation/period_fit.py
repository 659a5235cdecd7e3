"""A close look at a single period: finding the code, and fitting carrier, DC and fading.

This is slow, plain NumPy. It runs when a location starts and when a period looks wrong.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import fft, ndimage, special

from sdr_app.sounding import thresholds
from sdr_app.sounding.estimation import front_end, motion
from sdr_app.sounding.estimation.window import TapSolver
from sdr_app.waveforms.waveform import Waveform

_CELLS = 16
_FEWEST_MOVING_TAPS, _MOST_MOVING_TAPS = 12, 72


@dataclass(frozen=True)
class Fit:
    """One period fitted in one window. Powers are per chip and per chain, shape (rx,).

    Attributes:
        taps: (rx, tx, lags) the solver's taps.
        residual: (rx, chips) what is left, in time order.
        offset_error_hz: the standard error of `offset_hz`.
        variation: power explained by the channel changing smoothly within the period.
        variation_by_lag: the same over all chains, for each of the solver's lags (lags,).
        noise_left: (chips,) the share of the noise that stays in the residual. A fit of fading
            takes most from the period's ends.
    """

    offset_hz: float
    offset_error_hz: float
    dc: np.ndarray
    taps: np.ndarray
    residual: np.ndarray
    noise: np.ndarray
    variation: np.ndarray
    variation_by_lag: np.ndarray | None = None
    noise_left: np.ndarray | float = 1.0

    @property
    def signal(self) -> np.ndarray:
        return np.sum(np.abs(self.taps) ** 2, axis=(1, 2))

    @property
    def quality(self) -> float:
        """Signal over noise, all chains together."""
        return float(self.signal.sum() / (self.noise.sum() + 1e-30))

    def noise_cells(self, skip_chips: int = 0) -> np.ndarray:
        """`noise` in consecutive parts of the period, shape (rx, parts)."""
        power = np.abs(self.residual) ** 2 / self.noise_left
        power *= (self.noise / (power.mean(axis=1) + 1e-30))[:, None]
        parts = int(np.clip(power.shape[1] // 128, 1, _CELLS))
        cells = np.array_split(power[:, skip_chips:], parts, axis=1)
        return np.stack([cell.mean(axis=1) for cell in cells], axis=1)


def most_moving_taps(waveform: Waveform, solver: TapSolver) -> int:
    """How many taps can be given a slope and a curvature, and leave half the spare chips free."""
    spare = (waveform.chips - solver.unknowns) // (4 * waveform.transmitters)
    return min(spare, _MOST_MOVING_TAPS) if spare >= _FEWEST_MOVING_TAPS else 0


def moving_taps(fit: Fit, waveform: Waveform, solver: TapSolver) -> tuple[int, ...]:
    """The places among the solver's lags whose change within a period is worth fitting."""
    if fit.variation_by_lag is None:
        return ()
    of_noise = 2 * waveform.transmitters * fit.noise.sum() * solver.noise_gain
    # Strong fading leaks into every lag of both fits. Taken for the lags' own, it would make
    # the whole window move, which costs time and adds noise.
    floor = max(of_noise, np.quantile(fit.variation_by_lag, 0.25))
    measured = fit.variation_by_lag + of_noise - 2 * floor
    power = np.sum(np.abs(fit.taps) ** 2, axis=(0, 1))
    leaked = waveform.transmitters * fit.variation.sum() * solver.noise_gain
    # A tap that happens to be steady now will soon change as much as the others do.
    likely = np.maximum(measured, (power - 2 * leaked) * fit.variation.sum() / power.sum())
    likely = np.maximum(likely, 0.3 * ndimage.maximum_filter1d(likely, 3))
    strongest = np.argsort(-likely)[: most_moving_taps(waveform, solver)]
    return tuple(np.sort(strongest[likely[strongest] > 2 * of_noise]).tolist())


class PeriodFitter:
    """Plain estimators for one waveform. A period is (rx, samples)."""

    def __init__(self, waveform: Waveform, solver: TapSolver) -> None:
        self._waveform, self._solver = waveform, solver
        self._time = (np.arange(waveform.chips, dtype=np.float32) + 0.5) / waveform.chips - 0.5

    def noise_ceiling(self, profile: np.ndarray, periods: int = 1) -> float:
        """What noise alone never reaches in a `profile` (chips,) that is summed over `periods`."""
        # Noise that all chains share leaves only as many independent terms as transmitters.
        terms = float(self._waveform.transmitters)
        low, median, high = np.quantile(profile, [0.16, 0.5, 0.84])
        if periods > 1:
            # Another code repeats in every period and does not average out. Its scatter tells.
            terms = np.clip(0.7 * (2 * median / (high - low + 1e-30)) ** 2, terms, terms * periods)
        chance = thresholds.FALSE_ALARM_RATE / self._waveform.chips
        return float(
            median * special.gammainccinv(terms, chance) / special.gammainccinv(terms, 0.5)
        )

    def _transform(self, period: np.ndarray, offset_hz: float) -> np.ndarray:
        return fft.fft(period * front_end.derotation(self._waveform, offset_hz))

    def _fold(self, spectrum: np.ndarray, fraction: float = 0.0, bin_shift: int = 0) -> np.ndarray:
        return front_end.fold(self._waveform, spectrum, fraction, bin_shift)

    def _profiles(self, folded: np.ndarray) -> np.ndarray:
        lags = self._solver.correlate(folded)
        return np.sum(lags.real**2 + lags.imag**2, axis=1)

    def _pooled_profile(self, folded: np.ndarray) -> np.ndarray:
        # Equal weights keep one jammed chain from hiding the others.
        profiles = self._profiles(folded)
        return np.sum(profiles / (profiles.mean(axis=1, keepdims=True) + 1e-30), axis=0)

    def profiles_by_offset(
        self, samples: np.ndarray, around_hz: float
    ) -> Callable[[int], np.ndarray]:
        """The power at every lag (chips,), as a function of half bins from `around_hz`.

        The powers of all whole periods in `samples` (rx, n) are added.
        """
        length = self._waveform.samples
        periods = samples[:, : samples.shape[1] // length * length].reshape(-1, length)
        periods = periods - periods.mean(axis=1, keepdims=True)
        periods /= np.abs(periods).max() + 1e-30
        step_hz = 0.5 / float(self._waveform.period_s)
        spectra = cache(lambda half: self._transform(periods, around_hz + half * step_hz))
        return lambda step: self._pooled_profile(self._fold(spectra(step % 2), 0, step // 2))

    def search(
        self, samples: np.ndarray, around_hz: float, reach_hz: float
    ) -> tuple[float, np.ndarray] | None:
        """Look for the code at carrier offsets half a bin apart, nearest `around_hz` first.

        `samples` are one period, or several for a weak signal. Returns the best offset in hertz
        and the power at every lag (chips,), or None.
        """
        profile_at = self.profiles_by_offset(samples, around_hz)
        periods = samples.shape[1] // self._waveform.samples
        step_hz = 0.5 / float(self._waveform.period_s)
        reach = min(int(np.ceil(reach_hz / step_hz)), self._waveform.chips // 2)
        best: tuple[int, np.ndarray] | None = None
        last = reach
        for step in sorted(range(-reach, reach + 1), key=abs):
            if abs(step) > last:
                break
            profile = profile_at(step)
            if best and profile.max() <= best[1].max():
                continue
            floor = self.noise_ceiling(profile, periods)
            if best or profile.max() > floor:
                best = step, profile
                # A strong signal also shows, weakly, up to several bins from its true offset.
                last = abs(step) + (4 if profile.max() > 10 * floor else 24)
        return (around_hz + best[0] * step_hz, best[1]) if best else None

    def taps(
        self, period: np.ndarray, fit: Fit, origin_chips: float, solver: TapSolver
    ) -> np.ndarray:
        """Taps (rx, tx, lags) from `origin_chips` on, with `fit`'s carrier offset and DC."""
        spectrum = self._transform(period - fit.dc[:, None], fit.offset_hz)
        return solver.solve(self._fold(spectrum, origin_chips % 1), int(origin_chips // 1))

    def fit(
        self,
        period: np.ndarray,
        origin_chips: float,
        offset_hz: float,
        solver: TapSolver,
        holds_offset: bool = False,
    ) -> Fit:
        """Fit taps, carrier offset and DC to a period. `offset_hz` is rough, unless it is held."""
        first, period_s = int(origin_chips // 1), float(self._waveform.period_s)
        dc = period.mean(axis=1)
        dc_gain = self._waveform.receive_filter[self._waveform.bins == 1] * period.shape[1]
        for _ in range(8):
            spectrum = self._transform(period - dc[:, None], offset_hz)
            folded = self._fold(spectrum, origin_chips % 1)
            taps, model = solver.fitted(folded, first)
            residual = fft.ifft(folded - model)
            slope = self._time * fft.ifft(model)
            turn_rad = float(np.vdot(slope, residual).imag / (np.vdot(slope, slope).real + 1e-30))
            turn_rad *= not holds_offset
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
        # The taps' own noise is in the model too, but tells nothing of the carrier.
        energy = np.sum(np.abs(taps) ** 2, axis=(1, 2)) * solver.code_energy / (noise + 1e-30)
        error_rad = np.sqrt(6 / max(np.sum(energy - solver.unknowns), 1))
        error_hz = float(error_rad) / (2 * np.pi * period_s)
        return Fit(offset_hz, error_hz, dc, taps, residual, noise, np.zeros_like(noise))

    def with_fading(self, fit: Fit, origin_chips: float, solver: TapSolver) -> Fit:
        """`fit` again, letting every tap follow a parabola through the period.

        Where the code is too short for that, only the strongest taps do.
        """
        chips, first = len(self._time), int(origin_chips // 1)
        room = min(most_moving_taps(self._waveform, solver), len(solver.lags))
        if not room or fit.variation_by_lag is not None:
            return fit
        chosen, varying = np.arange(len(solver.lags)), solver
        if 3 * solver.unknowns > chips // 2:
            power = ndimage.maximum_filter1d(np.sum(np.abs(fit.taps) ** 2, axis=(0, 1)), 3)
            chosen = np.sort(np.argsort(-power)[:room])
            varying = TapSolver(self._waveform, solver.lags[chosen])
        residual, shapes = fit.residual.copy(), motion.shapes(chips)
        change = np.zeros((2, *fit.taps.shape[:2], len(chosen)), np.complex64)
        # The shapes are nearly orthogonal, so a few sweeps reach the joint solution.
        for _ in range(3):
            for shape, total in zip(shapes, change, strict=True):
                mean_square = np.mean(shape**2)
                taps, model = varying.fitted(fft.fft(residual * shape), first)
                residual -= shape / mean_square * fft.ifft(model)
                total += taps / np.sqrt(mean_square)
            residual -= fft.ifft(solver.fitted(fft.fft(residual), first)[1])
        free = chips - solver.unknowns - 2 * varying.unknowns
        noise = np.sum(np.abs(residual) ** 2, axis=1) / free
        by_lag = np.zeros(len(solver.lags))
        by_lag[chosen] = np.sum(np.abs(change) ** 2, axis=(0, 1, 2))
        variation = np.maximum(fit.noise - noise, 0)
        weights = np.sum(shapes**2 / np.mean(shapes**2, axis=1, keepdims=True), axis=0)
        left = np.maximum(1 - (solver.unknowns + varying.unknowns * weights) / chips, 0.3)
        return replace(
            fit,
            residual=residual,
            noise=noise,
            variation=variation,
            variation_by_lag=by_lag,
            noise_left=left,
        )

    def leftover_profile(self, fit: Fit) -> np.ndarray:
        """The tap power (chips,) of the copies of the code left in the residual; 0 elsewhere."""
        profiles = self._profiles(fft.fft(fit.residual))
        pooled = np.sum(profiles / (profiles.mean(axis=1, keepdims=True) + 1e-30), axis=0)
        stands_out = pooled > self.noise_ceiling(pooled)
        return profiles.sum(axis=0) * stands_out / self._solver.code_energy**2

    def leftover_peak(self, fit: Fit, chains: np.ndarray) -> tuple[int, float] | None:
        """The lag and power of the strongest copy of the code left in some `chains`' residual."""
        folded = fft.fft(fit.residual[chains])
        pooled = self._pooled_profile(folded)
        if not pooled.max() > self.noise_ceiling(pooled):
            return None
        lag = int(pooled.argmax())
        near = self._profiles(folded).sum(axis=0).take([lag - 1, lag, lag + 1], mode="wrap")
        return lag, float(near.sum()) / self._solver.code_energy**2
