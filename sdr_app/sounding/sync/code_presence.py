"""Finding a burst's edges from the code itself, where the level does not show them.

Other traffic may fill the gaps between bursts, or noise may be as strong as the signal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from sdr_app.sounding import thresholds
from sdr_app.sounding.estimation.front_end import phasor
from sdr_app.sounding.estimation.period_fit import Fit
from sdr_app.waveforms.waveform import Waveform

# An edge is found to within a few chips. One that close to the code's own start is put there.
_EDGE_CHIPS = 6
# A shorter break between two runs of the code is a slip of the stream.
_SHORTEST_GAP_CHIPS = 16


@dataclass(frozen=True)
class Run:
    """The code lasts from sample `start` to `stop`.

    Attributes:
        match, weight: (n,) the samples times the conjugate of what the code would put there,
            and the power of that, each summed over chains.
    """

    start: int
    stop: int
    match: np.ndarray
    weight: np.ndarray

    def amplitude(self, start: int, stop: int, samples_per_chip: float) -> tuple[float, float]:
        """The code's strength between two samples over that in the run, and its standard error."""
        own = slice(self.start, self.stop)
        unit = self.weight[start:stop].sum() * abs(self.match[own].sum()) / self.weight[own].sum()
        scatter = np.sqrt(np.sum(np.abs(self.match[start:stop]) ** 2) * samples_per_chip / 2)
        return abs(self.match[start:stop].sum()) / unit, scatter / unit

    def fades_smoothly(self, start: int, stop: int) -> bool:
        """Whether a parabola fits the code's strength between two samples better than the run."""
        match, weight = self.match[start:stop], self.weight[start:stop]
        shapes = np.vander(np.linspace(-1, 1, stop - start), 3)
        sums = match @ shapes
        by_parabola = np.vdot(sums, np.linalg.solve(shapes.T * weight @ shapes, sums)).real
        inside = slice(max(self.start - start, 0), self.stop - start)
        return bool(by_parabola * weight[inside].sum() > abs(match[inside].sum()) ** 2)


def find_run(samples: np.ndarray, at: int, waveform: Waveform, fit: Fit) -> Run | None:
    """How far the code that is clearest in the period `at` extends through `samples` (rx, n).

    `fit` gives the carrier offset and the SNR.
    """
    length, count = waveform.samples, samples.shape[1]
    low, high = max(at, 0), min(at + length, count)
    if high <= low:
        return None
    samples = np.nan_to_num(samples, nan=0, posinf=0, neginf=0)
    # Clipping keeps a loud burst from pulling the mean away from the DC offset.
    limit = 4 * float(np.quantile(np.abs(samples[:, ::7]), 0.25))
    dc = np.clip(samples[:, low:high].view(np.float32), -limit, limit).view(np.complex64).mean(1)
    samples = (samples - dc[:, None]) * phasor(-fit.offset_hz / waveform.sample_rate_hz, 0, count)
    # With every sample at one level, loud traffic weighs no more than the code. But then so does
    # silence, which can hide a short piece of a burst that the samples themselves show.
    limited = samples / (np.sqrt(np.sum(np.abs(samples) ** 2, axis=0)) + np.float32(1e-30))
    found = _strong_paths(limited, low, high, waveform) or _strong_paths(
        samples, low, high, waveform
    )
    if not found:
        return None
    model, code_start = found[0].take(np.arange(count), axis=1, mode="wrap"), found[1]
    weight = np.sum(np.abs(model) ** 2, axis=0, dtype=float)
    agreement, size = np.sum(limited * model.conj(), axis=0).real, np.sqrt(weight)
    start, stop = low, high
    for _ in range(3):
        level = agreement[start:stop].sum() / (size[start:stop].sum() + 1e-300)
        start, stop = _best_interval(agreement - 0.5 * level * size, low, high)
    if stop <= start:
        return None
    near = max(_EDGE_CHIPS * length / waveform.chips, _harmless_samples(waveform, fit))
    start, stop = (_snapped(edge, code_start, length, near, count) for edge in (start, stop))
    match = np.sum(samples * model.conj(), axis=0).astype(complex)
    return Run(start, stop, match, weight) if stop > start else None


def next_start(
    samples: np.ndarray,
    head: int,
    waveform: Waveform,
    fit: Fit,
    may_go_back: int,
    is_expected: bool,
    may_be_fading: bool,
) -> int | None:
    """Where to go on from, in samples after `head`, if a burst starts or stops there.

    Args:
        samples: (rx, n) the period at `head`, with what lies around it.
        may_go_back: how many samples before `head` are still free to be used.
        is_expected: bursts are known to come, so a doubtful gap counts as one.
        may_be_fading: the period has passed as sound, so a smooth dip is no gap.
    """
    length, per_chip = waveform.samples, waveform.samples / waveform.chips
    if not (run := find_run(samples, head, waveform, fit)):
        return None
    near = _harmless_samples(waveform, fit)

    def is_gap(start: int, stop: int) -> bool:
        if stop - start < _SHORTEST_GAP_CHIPS * per_chip:
            return False
        amplitude, error = run.amplitude(start, stop, per_chip)
        if is_expected:
            return amplitude < 0.3 + 3 * error
        return amplitude < 0.15 + 2.5 * error and amplitude + 3 * error < 1

    def starts_after_gap() -> bool:
        before = find_run(samples[:, : run.start], run.start - length, waveform, fit)
        return is_gap(before.stop if before else max(run.start - length, 0), run.start)

    is_cut = run.start > head or run.stop < head + length - near
    if is_cut and may_be_fading and run.fades_smoothly(head, head + length):
        return None
    if run.start > head:
        return run.start - head if starts_after_gap() else None
    is_whole = run.stop >= min(run.start + length, samples.shape[1]) - near
    if 0 < head - run.start <= may_go_back and is_whole and starts_after_gap():
        return run.start - head
    if run.stop < head + length - near:
        after = find_run(samples[:, run.stop :], 0, waveform, fit)
        back = run.stop + after.start if after else min(run.stop + length, samples.shape[1])
        return min(back - head, length) if is_gap(run.stop, back) else None
    return None


def _harmless_samples(waveform: Waveform, fit: Fit) -> float:
    """How much of a period the code may lack, and add less error than a third of the noise."""
    share = np.clip(0.3 / (fit.quality + 1e-30), 2 / waveform.chips, 0.05)
    return float(share * waveform.samples)


def _strong_paths(
    samples: np.ndarray, low: int, high: int, waveform: Waveform
) -> tuple[np.ndarray, int] | None:
    """One period of the code through the paths that stand out between two samples.

    Also gives the strongest path's lag. Both count from the first of `samples`.
    """
    period = np.zeros((len(samples), waveform.samples), np.complex64)
    period[:, np.arange(low, high) % waveform.samples] = samples[:, low:high]
    codes = fft.fft(waveform.period)
    codes[:, 0] = 0
    lags = fft.ifft(fft.fft(period)[:, None] * codes.conj())
    power = np.sum(lags.real**2 + lags.imag**2, axis=(0, 1))
    terms, chance = waveform.transmitters, thresholds.FALSE_ALARM_RATE / waveform.chips
    over_median = special.gammainccinv(terms, chance) / special.gammainccinv(terms, 0.5)
    if not power.max() > (floor := over_median * np.median(power)):
        return None
    lags *= power > max(min(floor, 0.3 * power.max()), 0.02 * power.max())
    model = fft.ifft(np.sum(fft.fft(lags) * codes, axis=1))
    return model / np.abs(model).max(), int(power.argmax())


def _best_interval(scores: np.ndarray, low: int, high: int) -> tuple[int, int]:
    """The interval with the highest sum between `low` and `high`, extended as far as it gains."""
    sums = np.concatenate([[0], np.cumsum(scores, dtype=float)])
    inside = sums[low : high + 1]
    stop = int(np.argmax(inside - np.minimum.accumulate(inside)))
    middle = low + (int(np.argmin(inside[: stop + 1])) + stop) // 2
    return int(np.argmin(sums[: middle + 1])), middle + int(np.argmax(sums[middle:]))


def _snapped(edge: int, code_start: int, length: int, near: float, count: int) -> int:
    """`edge`, moved to an end of the samples or to a start of the code if one is `near`."""
    to_start = (code_start - edge + length // 2) % length - length // 2
    if abs(to_start) <= near:
        return int(np.clip(edge + to_start, 0, count))
    return 0 if edge <= near else count if edge >= count - near else edge
