"""The first lock at a location: carrier offset, delay origin and noise level."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sdr_app.errors import SounderError
from sdr_app.sounding.estimation.period_fit import Fit, PeriodFitter
from sdr_app.sounding.estimation.window import TapSolver, Window, tap_solver
from sdr_app.sounding.sync import bursts
from sdr_app.waveforms.waveform import Waveform

# A raised cosine's own skirts ripple at -46 dB; anything above that is a path.
_FIRST_ARRIVAL_FLOOR = 10 ** (-42 / 10)
_ECHO_FLOOR = 1e-4
_MAX_ECHO_WINDOWS = 3


@dataclass(frozen=True)
class Lock:
    """Where and how the signal sits in one period.

    Attributes:
        origin_chips: lag of the window's first guard tap, from the period's first sample.
        echoes: offsets in chips of further windows that hold late echoes.
        echo_lag_chips: the strongest such echo's lag after `origin_chips`.
    """

    fit: Fit
    origin_chips: float
    echoes: tuple[int, ...]
    echo_lag_chips: int | None


def find_lock(
    fitter: PeriodFitter, samples: np.ndarray, waveform: Waveform, window: Window, reach_hz: float
) -> tuple[Lock, int] | None:
    """Lock on the cleanest of a few periods in `samples` (rx, n); also say where it starts."""
    length, solver = waveform.samples, tap_solver(waveform, window.width)
    last = samples.shape[1] // length - 1
    starts = [0, last // 2 * length, last * length, *bursts.onsets(samples, length)[:2]]
    best: tuple[Fit, int, int] | None = None
    empty_levels: list[float] = []
    for at in dict.fromkeys(starts):
        period = samples[:, at : at + length]
        level = float(period.var(axis=1).sum())
        if not 0 < level < np.inf or any(0.9 < level / empty < 1.1 for empty in empty_levels):
            continue
        around_hz = best[0].offset_hz if best else 0.0
        found = fitter.search(period, around_hz, 0 if best and best[0].quality > 1 else reach_hz)
        if not found:
            empty_levels.append(level)
            continue
        origin = int(found[1].argmax()) - window.width // 3
        fit = fitter.fit(period, origin, found[0], solver)
        # The earliest wins a near tie, so that the result does not hang on the noise.
        if not best or fit.quality > 1.5 * best[0].quality:
            best = fit, origin, at
    if not best:
        return None
    fit, origin, at = best
    lock = _place_window(fitter, samples[:, at : at + length], waveform, window, (fit, origin))
    # A chain that slips within a period can make that one look best, by staying half in the
    # rough window. The whole window shows it: that chain is then far cleaner in the next period.
    after = samples[:, at + length : at + 2 * length]
    if after.shape[1] == length and _is_cleaner(fitter, after, lock, waveform, window):
        fit = fitter.fit(after, origin, lock.fit.offset_hz, solver)
        return _place_window(fitter, after, waveform, window, (fit, origin)), at + length
    return lock, at


def _is_cleaner(
    fitter: PeriodFitter, period: np.ndarray, lock: Lock, waveform: Waveform, window: Window
) -> bool:
    """Whether some chain leaves far less unexplained in `period` than in the lock's own."""
    solver, before = tap_solver(waveform, window.width, lock.echoes), lock.fit
    fit = fitter.fit(period, lock.origin_chips, before.offset_hz, solver)
    no_worse = np.all(fit.signal > 0.5 * before.signal) and fit.quality > 0.8 * before.quality
    return bool(no_worse and np.any(before.noise - 4 * fit.noise > 1e-3 * before.signal.mean()))


def wide_solver(waveform: Waveform, window: Window) -> TapSolver:
    """The solver for two windows end to end, or for one if the codes cannot resolve two."""
    if 2 * window.width * waveform.transmitters <= waveform.chips // 2:
        with suppress(SounderError):
            return tap_solver(waveform, window.width, (window.width,))
    return tap_solver(waveform, window.width)


def _place_window(
    fitter: PeriodFitter,
    period: np.ndarray,
    waveform: Waveform,
    window: Window,
    rough: tuple[Fit, int],
) -> Lock:
    """`rough` is a fit whose window has the strongest path a third of the way in, and its lag."""
    fit, rough_origin = rough
    peak = rough_origin + window.width // 3
    phase = _sampling_phase(fitter, period, waveform, window, rough) if waveform.oversampled else 0
    reach = (window.taps - window.precursor) * 6 // 7
    start = peak + phase - reach - window.guard
    # Paths after the strongest one fall outside this window, so remove them first if possible.
    looking = wide_solver(waveform, window)
    profile = np.sum(np.abs(fitter.taps(period, fit, start, looking)) ** 2, axis=(0, 1))
    first = _first_arrival(profile, window.guard, reach + window.guard, fit.taps[..., 0].size)
    origin = start + first - window.precursor - window.guard
    return _with_echoes(fitter, period, waveform, window, origin, fit.offset_hz)


def _with_echoes(
    fitter: PeriodFitter,
    period: np.ndarray,
    waveform: Waveform,
    window: Window,
    origin: float,
    offset_hz: float,
) -> Lock:
    """Add windows for echoes outside the main one, so that they do not disturb its taps."""
    solver = tap_solver(waveform, window.width)
    echoes: tuple[int, ...] = ()
    echo_lag = None
    fit = fitter.fit(period, origin, offset_hz, solver)
    while leftover := fitter.leftover_peak(fit, np.arange(len(period))):
        lag = (leftover[0] - int(origin // 1) + waveform.chips // 4) % waveform.chips
        lag -= waveform.chips // 4
        slots = {(lag + side) // window.width * window.width for side in (-4, 4)} - {0, *echoes}
        more = (*echoes, *sorted(slots))
        unknowns = (len(more) + 1) * window.width * waveform.transmitters
        too_many = len(more) > _MAX_ECHO_WINDOWS or unknowns > waveform.chips // 2
        if leftover[1] < _ECHO_FLOOR * fit.signal.sum():
            break
        echo_lag = lag if echo_lag is None else echo_lag
        if not slots or too_many:
            break
        try:
            solver = tap_solver(waveform, window.width, more)
        except SounderError:
            break
        echoes = more
        fit = fitter.fit(period, origin, fit.offset_hz, solver)
    return Lock(fitter.with_fading(fit, origin, solver), origin, echoes, echo_lag)


def _sampling_phase(
    fitter: PeriodFitter,
    period: np.ndarray,
    waveform: Waveform,
    window: Window,
    rough: tuple[Fit, int],
) -> float:
    """The fraction of a chip at which the taps hold the most energy.

    That energy is a sinusoid in the sampling phase. Its crest is on the path if there is
    only one, and on the chip grid if the paths are whole chips apart.
    """
    fit, origin = rough
    solver = tap_solver(waveform, window.width)
    phases = np.arange(3) / 3
    powers = np.array(
        [
            np.sum(np.abs(fitter.taps(period, fit, origin + at, solver)) ** 2, (0, 1))
            for at in phases
        ]
    )
    # Taps that hold only noise would make the phase jitter.
    strongest = powers.max(axis=0)
    spread = np.convolve(strongest > 4 * np.quantile(strongest, 0.25), np.ones(5), "same")
    energy = powers[:, spread > 0].sum(axis=1) if spread.any() else powers.sum(axis=1)
    return float(np.angle(np.sum(energy * np.exp(2j * np.pi * phases))) / (2 * np.pi))


def _first_arrival(profile: np.ndarray, earliest: int, peak: int, links: int) -> int:
    noise = np.quantile(profile, 0.25) * (3 + 60 / links)
    above = profile[earliest:peak] > max(noise, _FIRST_ARRIVAL_FLOOR * profile.max())
    first = earliest + int(above.argmax()) if above.any() else peak
    while first + 1 < len(profile) and profile[first + 1] > profile[first]:
        first += 1
    return first
