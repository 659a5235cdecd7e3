"""The first lock at a location: carrier offset, delay origin and noise level."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import ndimage

from sdr_app.config.schema import ReceiverConfig
from sdr_app.errors import SounderError
from sdr_app.sounding import thresholds
from sdr_app.sounding.estimation.period_fit import PeriodFitter
from sdr_app.sounding.estimation.window import TapSolver, Window, tap_solver
from sdr_app.sounding.sync import bursts, carrier, code_presence
from sdr_app.sounding.sync.echoes import EchoSurvey
from sdr_app.sounding.sync.lock import Lock
from sdr_app.waveforms.waveform import Waveform

# The first arrival is sought this near the strongest path. The echo survey looks further.
_NEAR_TAPS = 64
_MOST_PERIODS_ADDED = 16
# What the costlier searches may spend, in lags tried: at once, and for each sample that passes.
_FREE_LAGS, _LAGS_PER_SAMPLE = 8e7, 4
_MOST_LAGS_A_SEARCH = 5e7
# With less signal in a period than this, over its noise per chip, several must give the carrier.
_WEAK_ENERGY = 3000


class Acquirer:
    """Finds the code in some periods, and places the `window` on its first arrival."""

    def __init__(
        self,
        waveform: Waveform,
        config: ReceiverConfig,
        fitter: PeriodFitter,
        window: Window,
        survey: EchoSurvey,
    ) -> None:
        self._waveform, self._fitter, self._survey = waveform, fitter, survey
        self._window, self._config = window, config
        taps = min(window.taps, _NEAR_TAPS)
        self._near = Window(taps, min(window.precursor, taps // 4), window.guard)
        self._solver = tap_solver(waveform, self._near.width)
        self._wide_solver = _two_windows(waveform, self._near)
        self._credit = _FREE_LAGS
        self._periods_added = 0

    def find(self, samples: np.ndarray) -> Lock | None:
        """Lock on the cleanest of a few periods in `samples` (rx, n)."""
        length = self._waveform.samples
        last = samples.shape[1] // length - 1
        starts = [0, last // 2 * length, last * length, *bursts.onsets(samples, length)[:2]]
        around_hz, reach_hz = self._config.tuning_offset_hz, self._config.max_offset_hz
        self._credit = min(self._credit + _LAGS_PER_SAMPLE * samples.size, _FREE_LAGS)
        rough = (
            self._cleanest(samples, starts, around_hz, reach_hz)
            or self._further_off(samples, starts)
            or self._in_several(samples)
        )
        if not rough:
            return None
        lock = self._placed(samples, self._whole(samples, rough))
        # A chain that slips within a period can make that one look best, by staying half in the
        # rough window. The whole window shows it: that chain is then far cleaner in the next one.
        after = lock.start + length
        if after + length <= samples.shape[1] and self._is_cleaner(samples, after, lock):
            lock = self._placed(samples, self._refitted(samples, rough, after))
        if lock.fit.quality * self._waveform.chips < _WEAK_ENERGY:
            lock = self._with_steady_carrier(samples, lock)
        return lock

    def periods_covered(self, periods: int) -> int:
        """For how many of the `periods` that it was given the last failed search speaks."""
        return self._periods_added or periods

    def _period(self, samples: np.ndarray, start: int) -> np.ndarray:
        return samples[:, start : start + self._waveform.samples]

    def _cleanest(
        self, samples: np.ndarray, starts: list[int], around_hz: float, reach_hz: float
    ) -> Lock | None:
        """A rough lock, whose window has the strongest path a third of the way in."""
        best: Lock | None = None
        empty_levels: list[float] = []
        for start in dict.fromkeys(starts):
            level = float(self._period(samples, start).var(axis=1).sum())
            if not 0 < level < np.inf or any(0.9 < level / empty < 1.1 for empty in empty_levels):
                continue
            if best and best.fit.quality > 1 and not self._waveform.is_chirp_like:
                around_hz, reach_hz = best.fit.offset_hz, 0
            if not (found := self._rough(samples, start, around_hz, reach_hz)):
                empty_levels.append(level)
            # The earliest wins a near tie, so that the result does not hang on the noise.
            elif not best or found.fit.quality > 1.5 * best.fit.quality:
                best = found
        return best

    def _rough(
        self, samples: np.ndarray, start: int, around_hz: float, reach_hz: float
    ) -> Lock | None:
        period, is_ambiguous = self._period(samples, start), False
        if self._waveform.is_chirp_like:
            chirp = carrier.search_chirp(
                samples, start, self._waveform, self._fitter, self._solver, around_hz, reach_hz
            )
            found, is_ambiguous = (chirp[:2], chirp[2]) if chirp else (None, False)
        else:
            found = self._fitter.search(period, around_hz, reach_hz)
        if not found:
            return None
        origin = int(found[1].argmax()) - self._near.width // 3
        fit = self._fitter.fit(period, origin, found[0], self._solver)
        return Lock(self._near, origin, fit, start=start, carrier_is_ambiguous=is_ambiguous)

    def _lags_tried(self, chains: int, reach_hz: float) -> float:
        """The cost of searching one period. A very short code still costs its Python."""
        waveform = self._waveform
        steps = min(4 * reach_hz * float(waveform.period_s), waveform.chips) + 1
        return steps * max(chains * waveform.transmitters * waveform.chips, 2048)

    def _further_off(self, samples: np.ndarray, starts: list[int]) -> Lock | None:
        """Search as far as cheap crystals differ, if something periodic is there to be found."""
        waveform, config = self._waveform, self._config
        reach_hz = thresholds.WIDEST_CLOCK_ERROR_PPM * 1e-6 * waveform.carrier_hz
        is_limited = "max_offset_hz" in config.model_fields_set or reach_hz <= config.max_offset_hz
        if is_limited or self._credit <= 0:
            return None
        has_two = samples.shape[1] >= 2 * waveform.samples
        if has_two and carrier.turn_per_period(samples, waveform) is None:
            return None
        self._credit -= self._lags_tried(len(samples), reach_hz)
        return self._cleanest(samples, starts, config.tuning_offset_hz, reach_hz)

    def _in_several(self, samples: np.ndarray) -> Lock | None:
        """Add the powers of several periods, for a weak signal or for rare bursts."""
        length, config = self._waveform.samples, self._config
        cost = self._lags_tried(len(samples), config.max_offset_hz)
        affordable = int(min(self._credit, _MOST_LAGS_A_SEARCH) / cost)
        count = min(samples.shape[1] // length, _MOST_PERIODS_ADDED, affordable)
        self._periods_added = count if count >= 4 else 0
        if not self._periods_added:
            return None
        self._credit -= count * cost
        several = np.nan_to_num(samples[:, : count * length], nan=0, posinf=0, neginf=0)
        found = self._fitter.search(several, config.tuning_offset_hz, config.max_offset_hz)
        if not found:
            return None
        origin = int(found[1].argmax()) - self._near.width // 3
        fits = [
            self._fitter.fit(self._period(several, at * length), origin, found[0], self._solver)
            for at in range(count)
        ]
        peaks = [np.sum(np.abs(fit.taps[..., self._near.width // 3]) ** 2) for fit in fits]
        best = int(np.nanargmax(peaks / np.array([fit.noise.sum() + 1e-30 for fit in fits])))
        if self._waveform.is_chirp_like:
            return self._rough(
                samples, best * length, config.tuning_offset_hz, config.max_offset_hz
            )
        return Lock(self._near, origin, fits[best], start=best * length)

    def _whole(self, samples: np.ndarray, rough: Lock) -> Lock:
        """`rough`, moved onto a whole period of its burst if it lies across an edge."""
        length = self._waveform.samples
        if rough.fit.quality > 100:
            return rough
        low = max(rough.start - length, 0)
        nearby = samples[:, low : rough.start + 2 * length]
        run = code_presence.find_run(nearby, rough.start - low, self._waveform, rough.fit)
        if not run or run.stop - run.start < 0.98 * length:
            return rough
        start = low + max(min(rough.start - low, run.stop - length), run.start)
        if start == rough.start or start + length > samples.shape[1]:
            return rough
        moved = self._refitted(samples, rough, start)
        return moved if moved.fit.quality > rough.fit.quality else rough

    def _refitted(self, samples: np.ndarray, rough: Lock, start: int) -> Lock:
        """`rough` for the period at another `start` of the same unbroken signal."""
        waveform = self._waveform
        origin = rough.origin_chips - (start - rough.start) * waveform.chips / waveform.samples
        origin = round(origin) % waveform.chips
        period = self._period(samples, start)
        fit = self._fitter.fit(period, origin, rough.fit.offset_hz, self._solver)
        return replace(rough, origin_chips=origin, fit=fit, start=start)

    def _is_cleaner(self, samples: np.ndarray, start: int, lock: Lock) -> bool:
        """Whether some chain leaves far less unexplained at `start` than in the lock's period."""
        solver, before = tap_solver(self._waveform, lock.window.width, lock.echoes), lock.fit
        period = self._period(samples, start)
        fit = self._fitter.fit(period, lock.origin_chips, before.offset_hz, solver)
        no_worse = np.all(fit.signal > 0.5 * before.signal) and fit.quality > 0.8 * before.quality
        return bool(no_worse and np.any(before.noise - 4 * fit.noise > 1e-3 * before.signal.mean()))

    def _with_steady_carrier(self, samples: np.ndarray, lock: Lock) -> Lock:
        """`lock` with the carrier offset that several periods give."""
        waveform, length = self._waveform, self._waveform.samples
        first = lock.start - min(lock.start // length, _MOST_PERIODS_ADDED // 2) * length
        several = samples[:, first : first + _MOST_PERIODS_ADDED * length]
        if several.shape[1] < 2 * length:
            return lock
        several = np.nan_to_num(several, nan=0, posinf=0, neginf=0)
        reach_hz = 0 if waveform.is_chirp_like else 2 / float(waveform.period_s)
        found = self._fitter.search(several, lock.fit.offset_hz, reach_hz)
        if not found:
            return lock
        lag = int(found[1].argmax())
        offset_hz = carrier.refined_offset_hz(several, waveform, self._solver, found[0], lag)
        # Where bursts are short, one clear period says more than the turn to the next.
        if (
            abs(offset_hz - lock.fit.offset_hz) > 4 * lock.fit.offset_error_hz
            and lock.fit.quality > 1
        ):
            return lock
        return replace(lock, fit=replace(lock.fit, offset_hz=offset_hz))

    def _placed(self, samples: np.ndarray, rough: Lock) -> Lock:
        """The lock whose window starts just before the first arrival."""
        near, window, period = self._near, self._window, self._period(samples, rough.start)
        peak = rough.origin_chips + near.width // 3
        phase = self._sampling_phase(period, rough) if self._waveform.oversampled else 0
        reach = (near.taps - near.precursor) * 6 // 7
        start = peak + phase - reach - near.guard
        # Paths after the strongest one fall outside this window, so remove them first if possible.
        taps = self._fitter.taps(period, rough.fit, start, self._wide_solver)
        if self._waveform.has_long_tails:
            # A Hann window over the band: the tails before a path then end within a few taps.
            taps = ndimage.convolve1d(taps, [0.25, 0.5, 0.25])
        profile = np.sum(np.abs(taps) ** 2, axis=(0, 1))
        first = _first_arrival(profile, near.guard, reach + near.guard, taps[..., 0].size)
        origin = start + first - window.precursor - window.guard
        lock = self._survey.fitted(period, replace(rough, window=window, origin_chips=origin))
        is_moving = lock.fit.variation.sum() > lock.fit.noise.sum()
        if self._waveform.has_long_tails or not (lock.echoes or is_moving):
            return lock
        # What a far echo or fading leaks into the taps can pass for an early path.
        profile = np.sum(np.abs(lock.fit.taps[..., : window.width]) ** 2, axis=(0, 1))
        leaked = 10 * lock.fit.variation.sum() * self._waveform.transmitters / self._waveform.chips
        expected, links = window.guard + window.precursor, taps[..., 0].size
        later = _first_arrival(profile, expected, int(profile.argmax()), links, leaked) - expected
        if later <= 0:
            return lock
        return self._survey.fitted(period, replace(lock, origin_chips=origin + later))

    def _sampling_phase(self, period: np.ndarray, rough: Lock) -> float:
        """The fraction of a chip at which the taps hold the most energy.

        That energy is a sinusoid in the sampling phase. Its crest is on the path if there is
        only one, and on the chip grid if the paths are whole chips apart.
        """
        phases = np.arange(3) / 3
        each = (
            self._fitter.taps(period, rough.fit, rough.origin_chips + at, self._solver)
            for at in phases
        )
        powers = np.array([np.sum(np.abs(taps) ** 2, axis=(0, 1), dtype=float) for taps in each])
        # Taps that hold only noise would make the phase jitter.
        strongest = powers.max(axis=0)
        spread = np.convolve(strongest > 4 * np.quantile(strongest, 0.25), np.ones(5), "same")
        if self._waveform.has_long_tails:
            # A brick wall's taps hold the same energy at any phase, but not in as few of them.
            powers = powers**2
        energy = powers[:, spread > 0].sum(axis=1) if spread.any() else powers.sum(axis=1)
        return float(np.angle(np.sum(energy * np.exp(2j * np.pi * phases))) / (2 * np.pi))


def _two_windows(waveform: Waveform, window: Window) -> TapSolver:
    """The solver for two windows end to end, or for one if the codes cannot resolve two."""
    if 2 * window.width * waveform.transmitters <= waveform.chips // 2:
        with suppress(SounderError):
            return tap_solver(waveform, window.width, (window.width,))
    return tap_solver(waveform, window.width)


def _first_arrival(
    profile: np.ndarray, earliest: int, peak: int, links: int, least: float = 0.0
) -> int:
    noise = np.quantile(profile, 0.25) * (3 + 60 / links)
    skirts = 10 ** (thresholds.FIRST_ARRIVAL_DB / 10) * profile.max()
    above = profile[earliest:peak] > max(noise, skirts, least)
    first = earliest + int(above.argmax()) if above.any() else peak
    while first + 1 < len(profile) and profile[first + 1] > profile[first]:
        first += 1
    return first
