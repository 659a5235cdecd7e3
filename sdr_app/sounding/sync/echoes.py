"""Finding the echoes outside the delay window, and a window that holds them."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, special

from sdr_app import limits
from sdr_app.errors import SounderError
from sdr_app.sounding import thresholds
from sdr_app.sounding.estimation.period_fit import Fit, PeriodFitter
from sdr_app.sounding.estimation.window import TapSolver, Window, most_taps, tap_solver
from sdr_app.sounding.sync.lock import Lock
from sdr_app.waveforms.waveform import Waveform

_MAX_ECHO_WINDOWS = 3
_MAX_SURVEY_ROUNDS = 12
# Windows grow to a multiple of this, which suits the FFTs and leaves room for a path to move.
_WIDTH_STEP = 32
# A pulse lasts this long after its peak.
_SKIRT_CHIPS = 4


class EchoSurvey:
    """Looks at every lag of a period.

    Args:
        threshold_db: echoes this far below the strongest path count.
        may_grow: the user has not fixed the window's length.
    """

    def __init__(
        self, waveform: Waveform, fitter: PeriodFitter, threshold_db: float, may_grow: bool
    ) -> None:
        self._waveform, self._fitter, self._may_grow = waveform, fitter, may_grow
        self._counts = 10 ** (-threshold_db / 10)

    def fitted(self, period: np.ndarray, lock: Lock) -> Lock:
        """`lock` fitted in its window, with further ones that keep echoes from disturbing it."""
        waveform, fitter, width = self._waveform, self._fitter, lock.window.width
        origin, solver = lock.origin_chips, tap_solver(waveform, width)
        echoes: tuple[int, ...] = ()
        lost = None
        fit = self._fit(period, origin, lock.fit.offset_hz, solver)
        # The leftover's power is that of three taps, so the strongest path's must be too.
        strongest = np.convolve(_profile(fit.taps), np.ones(3)).max()
        harmless = 10 ** (thresholds.HARMLESS_ECHO_DB / 10) * fit.signal.sum()
        while leftover := fitter.leftover_peak(fit, np.arange(len(period))):
            lag = self._signed(leftover[0] - int(origin // 1))
            if lost is None and leftover[1] > self._counts * strongest and not 0 <= lag < width:
                lost = lag
            slots = {(lag + side) // width * width for side in (-4, 4)} - {0, *echoes}
            more = (*echoes, *sorted(slots))
            has_room = len(more) <= _MAX_ECHO_WINDOWS and self._resolves((len(more) + 1) * width)
            if leftover[1] < harmless or not slots or not has_room:
                break
            try:
                solver = tap_solver(waveform, width, more)
            except SounderError:
                break
            echoes = more
            fit = self._fit(period, origin, fit.offset_hz, solver)
        fit = fitter.with_fading(fit, origin, solver)
        return replace(lock, fit=fit, echoes=echoes, lost_echo_chips=lost)

    def improved(self, lock: Lock, samples: np.ndarray) -> Lock | None:
        """`lock` with windows that suit the lasting echoes in `samples`; None if its own do."""
        length = self._waveform.samples
        period = samples[:, lock.start : lock.start + length]
        solver, fit = self._every_echo(period, lock)
        profile = self._by_lag(fit.taps, solver)
        if not (strays := self._strays(profile, fit, solver, lock.window)).size:
            return None
        on_chains = np.sum(
            np.abs(fit.taps[..., np.isin(solver.lags % len(profile), strays % len(profile))]) ** 2,
            axis=(1, 2),
        )
        if on_chains.min() < 3e-3 * on_chains.max() and on_chains.max() > 0.1 * fit.signal.mean():
            # A strong path that some chains lack entirely is a chain out of step.
            return None
        main = int(profile[: lock.window.width].argmax())
        noise = 10 * fit.noise.sum() * solver.noise_gain * self._waveform.transmitters
        starts = np.arange(lock.start % length, samples.shape[1] - length + 1, length)
        for start in starts[starts != lock.start][: thresholds.LASTING_PERIODS - 1]:
            taps = self._fitter.taps(samples[:, start:][:, :length], fit, lock.origin_chips, solver)
            other = ndimage.maximum_filter1d(self._by_lag(taps, solver), 3, mode="wrap")
            # A path may fade, but seldom to nothing. Between bursts there is nothing to compare.
            is_there = other > np.clip(noise, 0.003 * profile, 0.1 * profile)
            if is_there[main]:
                profile = profile * is_there
            elif np.any(other[strays] > np.maximum(profile[strays], 0.1 * profile[main])):
                # The signal has moved to where the echo was, so that was a slip.
                return None
        if not self._strays(profile, fit, solver, lock.window).size:
            return None
        window, later_chips = self._holding(self._paths(profile, fit, solver), lock.window, profile)
        try:
            moved = replace(lock, window=window, origin_chips=lock.origin_chips + later_chips)
            better = self.fitted(period, moved)
        except SounderError:
            # The transmitters' codes cannot be told apart over so long a window.
            better, later_chips = self.fitted(period, lock), 0
        is_same = (better.window, later_chips, better.echoes) == (lock.window, 0, lock.echoes)
        is_news = better.lost_echo_chips is not None and lock.lost_echo_chips is None
        return better if is_news or not is_same else None

    def _fit(self, period: np.ndarray, origin: float, offset_hz: float, solver: TapSolver) -> Fit:
        """A chirp's Doppler shift looks like echoes, so its fading is fitted first."""
        fit = self._fitter.fit(period, origin, offset_hz, solver)
        return (
            self._fitter.with_fading(fit, origin, solver) if self._waveform.is_chirp_like else fit
        )

    def _signed(self, lag: int) -> int:
        """A lag from the window's start. The code is circular, and echoes are mostly late."""
        early = self._waveform.chips // 4
        return (lag + early) % self._waveform.chips - early

    def _resolves(self, lags: int) -> bool:
        unknowns = lags * self._waveform.transmitters
        return unknowns <= min(self._waveform.chips // 2, limits.MAX_SOLVED_TAPS)

    def _by_lag(self, taps: np.ndarray, solver: TapSolver) -> np.ndarray:
        profile = np.zeros(self._waveform.chips)
        profile[solver.lags % len(profile)] = np.nan_to_num(_profile(taps))
        return profile

    def _every_echo(self, period: np.ndarray, lock: Lock) -> tuple[TapSolver, Fit]:
        """Add lags around the strongest leftovers, until the rest is noise or does not count."""
        waveform, fit = self._waveform, lock.fit
        solver = tap_solver(waveform, lock.window.width, lock.echoes)
        if waveform.is_chirp_like:
            fit = self._fitter.with_fading(fit, lock.origin_chips, solver)
        least = self._least_share * _profile(fit.taps).max()
        for _ in range(_MAX_SURVEY_ROUNDS):
            leftover = np.roll(self._fitter.leftover_profile(fit), -int(lock.origin_chips // 1))
            leftover[solver.lags % len(leftover)] = 0
            if not leftover.max() > least:
                break
            # Weaker peaks may be only the strongest one's cross-correlation with other codes.
            strong = leftover > max(0.4 * leftover.max(), least)
            wanted = ndimage.maximum_filter1d(strong, 4 * _SKIRT_CHIPS + 1, mode="wrap")
            wanted[solver.lags % len(wanted)] = False
            lags = np.concatenate([solver.lags, np.flatnonzero(wanted)])
            if len(lags) > most_taps(waveform, 0) or len(lags) > limits.MAX_WINDOW_TAPS:
                break
            try:
                solver = TapSolver(waveform, lags)
            except SounderError:
                break
            fit = self._fit(period, lock.origin_chips, fit.offset_hz, solver)
        return solver, fit

    @property
    def _least_share(self) -> float:
        return self._counts * 10 ** (-thresholds.ECHO_MARGIN_DB / 10)

    def _paths(self, profile: np.ndarray, fit: Fit, solver: TapSolver) -> np.ndarray:
        """The lags, in rising order, of the peaks that count and are not noise."""
        terms, chance = self._waveform.transmitters, thresholds.FALSE_ALARM_RATE / len(profile)
        noise = fit.noise.sum() * solver.noise_gain * special.gammainccinv(terms, chance)
        is_peak = profile == ndimage.maximum_filter1d(profile, 3, mode="wrap")
        lags = np.flatnonzero(is_peak & (profile > max(self._least_share * profile.max(), noise)))
        return np.sort([self._signed(lag) for lag in lags]).astype(int)

    def _strays(
        self, profile: np.ndarray, fit: Fit, solver: TapSolver, window: Window
    ) -> np.ndarray:
        paths = self._paths(profile, fit, solver)
        return paths[(paths < window.guard) | (paths >= window.guard + window.taps - 1)]

    def _holding(
        self, paths: np.ndarray, window: Window, profile: np.ndarray
    ) -> tuple[Window, int]:
        """The window that holds the most of the `paths`' power, and how much later it starts."""
        waveform, guard, most = self._waveform, window.guard, window.taps
        if self._may_grow:
            solvable = limits.MAX_SOLVED_TAPS // waveform.transmitters - 2 * guard
            most = max(min(most_taps(waveform, guard), solvable, limits.MAX_WINDOW_TAPS), most)
        # The window keeps its start if it can, and otherwise starts just before an early path.
        shifts = [0, *(paths[paths < guard] - guard - window.precursor)[::-1]]
        if not self._may_grow:
            shifts += [min(paths[0] - guard - _SKIRT_CHIPS, paths[-1] + 2 - guard - most)]

        def held(shift: int) -> np.ndarray:
            return paths[(paths >= shift + guard) & (paths < shift + guard + most - 1)]

        shift = int(max(shifts, key=lambda each: profile[held(each)].sum()))
        last = held(shift).max(initial=0) - shift
        if last < guard + window.taps - 1:
            return window, shift
        width = -(-(last + _SKIRT_CHIPS + guard) // _WIDTH_STEP) * _WIDTH_STEP
        return replace(window, taps=int(min(width - 2 * guard, most))), shift


def _profile(taps: np.ndarray) -> np.ndarray:
    return np.sum(np.abs(taps) ** 2, axis=(0, 1))
