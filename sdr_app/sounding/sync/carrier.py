"""Finding the carrier offset where one period's highest peak does not tell it."""

import numpy as np
from scipy import fft, ndimage

from sdr_app.sounding.estimation import front_end
from sdr_app.sounding.estimation.period_fit import PeriodFitter
from sdr_app.sounding.estimation.window import TapSolver
from sdr_app.waveforms.waveform import Waveform

# Beyond this many bins either way a chirp has left the band anyway.
_MOST_CHIRP_BINS = 256


def turn_per_period(samples: np.ndarray, waveform: Waveform) -> float | None:
    """By what share of a turn `samples` (rx, n) advance from one period to the next.

    None if they do not repeat. This needs no code, so it works at any offset.
    """
    length = waveform.samples
    samples = np.nan_to_num(samples[:, : 9 * length], nan=0, posinf=0, neginf=0)
    samples = samples - samples.mean(axis=1, keepdims=True)
    products = (samples[:, length:] * samples[:, :-length].conj()).astype(complex)
    scatter = np.sqrt(np.sum(np.abs(products) ** 2) * length / waveform.chips)
    return (
        float(np.angle(products.sum()) / (2 * np.pi))
        if abs(products.sum()) > 3.5 * scatter
        else None
    )


def refined_offset_hz(
    samples: np.ndarray, waveform: Waveform, solver: TapSolver, offset_hz: float, lag: int
) -> float:
    """`offset_hz`, good to half a bin, refined by the turn of the path at `lag` between periods."""
    length, period_s = waveform.samples, float(waveform.period_s)
    periods = samples[:, : samples.shape[1] // length * length].reshape(len(samples), -1, length)
    spectra = fft.fft(periods * front_end.derotation(waveform, offset_hz))
    path = solver.correlate(front_end.fold(waveform, spectra))[..., lag % waveform.chips]
    turn = np.nansum(path[:, 1:] * path[:, :-1].conj()) * np.exp(-2j * np.pi * offset_hz * period_s)
    return offset_hz + float(np.angle(turn)) / (2 * np.pi * period_s)


def search_chirp(
    samples: np.ndarray,
    start: int,
    waveform: Waveform,
    fitter: PeriodFitter,
    solver: TapSolver,
    around_hz: float,
    reach_hz: float,
) -> tuple[float, np.ndarray, bool] | None:
    """As `PeriodFitter.search` on the period at `start`, for a code that is like a chirp.

    Such a code, a whole number of bins off, is the same code at another delay, but for the bins
    that leave the band. So the part of a bin comes from the turn between periods, and the whole
    bins are the fewest that fit. The third result says whether others fit too.
    """
    length, bin_hz = waveform.samples, 1 / float(waveform.period_s)
    period = samples[:, start : start + length]
    turn = turn_per_period(
        samples[:, max(min(start, samples.shape[1] - 2 * length), 0) :], waveform
    )
    base_hz = around_hz
    if turn is not None:
        base_hz += ((turn - around_hz / bin_hz + 0.5) % 1 - 0.5) * bin_hz
    reach = min(int(reach_hz / bin_hz), waveform.chips // 4, _MOST_CHIRP_BINS)
    steps = sorted(range(-2 * reach - 1, 2 * reach + 2), key=abs)
    # With one period only, half bins must be tried as well.
    steps = steps if turn is None else [step for step in steps if step % 2 == 0]
    profile_at, width = fitter.profiles_by_offset(period, base_hz), len(solver.lags)
    centred = period - period.mean(axis=1, keepdims=True)
    spectra = [
        fft.fft(centred * front_end.derotation(waveform, base_hz + half * bin_hz / 2))
        for half in (0, 1)
    ]
    unexplained: dict[int, float] = {}
    best_held = 0.0
    for step in steps:
        profile = profile_at(step)
        held = ndimage.uniform_filter1d(profile, min(width, 16), mode="wrap").max()
        if held > 0.7 * best_held and profile.max() > fitter.noise_ceiling(profile):
            best_held = max(best_held, held)
            folded = front_end.fold(waveform, spectra[step % 2], 0, step // 2)
            _, model = solver.fitted(folded, int(profile.argmax()) - width // 3)
            left = np.sum(np.abs(folded - model) ** 2) / np.sum(np.abs(model) ** 2)
            unexplained[step] = float(left)
    if not unexplained:
        return None
    free = len(period) * (waveform.chips - solver.unknowns)
    # Removing the DC offset also removes one of the code's bins, unless the offset is zero.
    enough = min(unexplained.values()) * (1.1 + 3 / np.sqrt(free)) + 1.5 / waveform.chips
    fitting = [step for step, left in unexplained.items() if left <= enough]
    return base_hz + fitting[0] * bin_hz / 2, profile_at(fitting[0]), len(fitting) > 1
