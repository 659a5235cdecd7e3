"""Spurs and other steady tones: found in the spectrum or in a fit's residual, and subtracted."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage, signal, special

from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding import thresholds
from sdr_app.sounding.estimation.front_end import phasor
from sdr_app.sounding.fault_handler import FaultHandler, FittedPeriod, Sounding
from sdr_app.sounding.quality.budget import LookBudget
from sdr_app.sounding.quality.noise import power_of

_MAX_LINES = 8
# The fit deals with the DC offset and the transmitter's carrier itself, this many bins wide.
_CARRIER_BINS = 1.5
# A line this strong would leave too much behind if its frequency were slightly off.
_NEEDS_SLOPE_SHARE = 0.5
_MOST_PERIODS_REFINED = 16
_GLANCE_SAMPLES = 2048


@dataclass
class _Line:
    """A tone at `cycles` per sample, with a `share` of the signal's power on its worst chain."""

    cycles: float
    share: float


class SpectralLines(FaultHandler):
    """Each line's amplitude is fitted in every period, which costs the code one of its bins.

    Strong lines show in the samples' spectrum, and are taken out before the code is searched for.
    Weak ones show only once the code is gone, in the residual.
    """

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        self._waveform, self._length = sounding.waveform, sounding.waveform.samples
        self._lines: list[_Line] = []
        self._budget = LookBudget(8 * thresholds.LASTING_PERIODS * self._length, 1 / 2048)
        self._carrier_cycles: float | None = None

    def see_samples(self, samples: np.ndarray, time_s: float, starts_stretch: bool) -> None:
        count = min(samples.shape[1] // self._length, _MOST_PERIODS_REFINED)
        is_due = count > 0 and self._budget.allows(samples.shape[1])
        if is_due:
            self._budget.spend(_GLANCE_SAMPLES)
            is_due = _may_hold_strong_line(samples)
        if not count or not (is_due or self._lines):
            return
        periods = samples[:, : count * self._length].reshape(len(samples), count, self._length)
        periods = np.nan_to_num(periods, nan=0, posinf=0, neginf=0)
        periods = periods - periods.mean(axis=2, keepdims=True)
        for line in self._lines:
            if line.share > thresholds.HINDERING_LINE_SHARE:
                line.cycles = _refined_cycles(periods, line.cycles)
        if is_due:
            self._budget.spend(thresholds.LASTING_PERIODS * self._length)
            spread = np.unique(np.linspace(0, count - 1, thresholds.LASTING_PERIODS).astype(int))
            for cycles, share in self._strong_lines(periods[:, spread]):
                self._add(_refined_cycles(periods, cycles), share)

    def corrected(self, samples: np.ndarray, time_s: float) -> np.ndarray:
        length, count = self._length, samples.shape[1]
        if not self._lines or count < length:
            return samples
        tones = [phasor(line.cycles, 0, length) for line in self._lines]
        ramp = np.linspace(-1, 1, length, dtype=np.float32)
        pairs = zip(tones, self._lines, strict=True)
        tones += [ramp * tone for tone, line in pairs if line.share > _NEEDS_SLOPE_SHARE]
        basis = np.array(tones)
        # The DC offset is fitted beside the tones, but left in for the estimator.
        fitting = np.linalg.pinv(np.vstack([basis, np.ones(length, np.complex64)]))[:, :-1]
        out = np.empty_like(samples)
        whole = count // length * length
        for first, stop in ((count - length, count), (0, whole))[whole == count :]:
            periods = samples[:, first:stop].reshape(len(samples), -1, length)
            # A damaged sample must not spread, so its period keeps the lines.
            amplitudes = np.nan_to_num(periods @ fitting, nan=0, posinf=0, neginf=0)
            out[:, first:stop] = (periods - amplitudes @ basis).reshape(len(samples), -1)
        return out

    def see_period(self, period: FittedPeriod) -> bool:
        waveform, fit = self._waveform, period.fit
        self._carrier_cycles = fit.offset_hz / waveform.sample_rate_hz
        before = len(self._lines)
        self._lines = [line for line in self._lines if not self._is_carrier(line.cycles)]
        has_changed = len(self._lines) < before
        peaks = _residual_peaks(fit.residual, fit.signal.mean())
        if not waveform.oversampled:
            # A path between two samples then has tails beyond the window, at the band's edge.
            peaks = [peak for peak in peaks if abs(peak[0]) < 0.5 - 1 / len(period.solver.lags)]
        if not peaks:
            return has_changed
        # Chips alias the band's two edges onto each other. Half a chip later, their phases differ.
        now, later = (
            period.fitter.fit(
                period.samples, period.origin_chips + at, fit.offset_hz, period.solver
            )
            for at in (0, 0.5)
        )
        wraps = (period.origin_chips + 0.5) // 1 > period.origin_chips // 1
        for per_chip, share in peaks:
            tone = phasor(-per_chip, 0, waveform.chips)
            turn = np.vdot(now.residual @ tone, later.residual @ tone)
            aliases = per_chip + np.array([0, -np.sign(per_chip)][: 1 + waveform.oversampled])
            per_chip = aliases[
                np.argmax((turn * np.exp(-1j * np.pi * aliases * (1 - 2 * wraps))).real)
            ]
            cycles = per_chip * waveform.chips / waveform.samples + self._carrier_cycles
            # The residual has been through the receive filter.
            gain = waveform.receive_filter[
                np.abs(waveform.bins - per_chip * waveform.chips).argmin()
            ]
            passed = np.clip(abs(gain) / np.abs(waveform.receive_filter).max(), 0.1, 1) ** 2
            has_changed |= self._add(float(cycles), share / float(passed))
        return has_changed

    def warnings(self) -> list[ResultWarning]:
        if not self._lines:
            return []
        rate_hz = self._waveform.sample_rate_hz
        listed = ", ".join(
            f"{line.cycles * rate_hz / 1e3:+.1f} kHz ({10 * np.log10(line.share):.0f} dBc)"
            for line in sorted(self._lines, key=lambda line: -line.share)
        )
        text = (
            f"spurs or other steady tones were taken out, at {listed} from the receiver's tuning; "
            "if they are strong, retune by a few megahertz or find their source"
        )
        return [ResultWarning("spur", text)]

    def _is_carrier(self, cycles: float) -> bool:
        known = (0.0, self._carrier_cycles or 0.0)
        return any(abs(cycles - at) * self._length < _CARRIER_BINS for at in known)

    def _add(self, cycles: float, share: float) -> bool:
        is_known = any(abs(cycles - line.cycles) * self._length < 1.5 for line in self._lines)
        is_new = not is_known and not self._is_carrier(cycles) and len(self._lines) < _MAX_LINES
        if is_new:
            self._lines.append(_Line(cycles, share))
        return is_new

    def _strong_lines(self, periods: np.ndarray) -> list[tuple[float, float]]:
        """(cycles per sample, share) of the lines that all `periods` (rx, count, samples) have."""
        length = self._length
        each = power_of(fft.fft(periods * _hann(length)))
        power, totals = each.min(axis=1), each.sum(axis=2).mean(axis=1) + 1e-30
        # A Hann window spreads a line over 1.5 bins.
        shares = (1.5 * power / totals[:, None]).max(axis=0)
        peaks = np.flatnonzero(shares > thresholds.HINDERING_LINE_SHARE / 1.4)
        if not len(peaks):
            return []
        # A short code's own bins, or a multitone's, can each hold that much.
        sent = np.abs(fft.fft(self._waveform.period)) ** 2
        peaks = peaks[shares[peaks] > 5 * sent.sum(axis=0).max() / sent.sum()]
        nearby = ndimage.maximum_filter1d(shares, 5, mode="wrap")
        found = []
        for peak in peaks[shares[peaks] == nearby[peaks]]:
            around = shares.take(peak + np.r_[-24:-3, 4:25], mode="wrap")
            if shares[peak] > 15 * np.quantile(around, 0.75):
                share = min(shares.take(peak + np.arange(-2, 3), mode="wrap").sum() / 1.5, 0.9999)
                found.append((float(fft.fftfreq(length)[peak]), float(share / (1 - share))))
        return sorted(found, key=lambda line: -line[1])


@lru_cache(maxsize=8)
def _hann(length: int) -> np.ndarray:
    return signal.windows.hann(length, sym=False).astype(np.float32)


def _may_hold_strong_line(samples: np.ndarray) -> bool:
    """A cheap look at both ends of `samples` (rx, n), which lets every hindering line through."""
    ends = np.array([samples[:, :_GLANCE_SAMPLES], samples[:, -_GLANCE_SAMPLES:]])
    ends -= ends.mean(axis=2, keepdims=True)
    power = power_of(fft.fft(ends * _hann(ends.shape[2]), overwrite_x=True))
    shares = 1.5 * power.min(axis=0).max(axis=1) / (power.sum(axis=2).mean(axis=0) + 1e-30)
    return not np.all(shares < thresholds.HINDERING_LINE_SHARE / 2)


def _refined_cycles(periods: np.ndarray, cycles: float) -> float:
    """The frequency of a line within a bin of `cycles`, from `periods` (rx, count, samples)."""
    length, half = periods.shape[2], periods.shape[2] // 2
    for _ in range(2):
        tone = phasor(-cycles, 0, 2 * half)
        first, second = (periods[..., at : at + half] @ tone[at : at + half] for at in (0, half))
        cycles += float(np.angle(np.vdot(first, second))) / (2 * np.pi * half)
    if periods.shape[1] > 1:
        # The turn from period to period is finer, and the code's own bins hardly pull it.
        sums = periods @ phasor(-cycles, 0, length)
        turn = np.vdot(sums[:, :-1], sums[:, 1:]) * np.exp(-2j * np.pi * cycles * length)
        cycles += float(np.angle(turn)) / (2 * np.pi * length) * (abs(np.angle(turn)) < 1)
    return cycles


def _residual_peaks(residual: np.ndarray, signal_power: float) -> list[tuple[float, float]]:
    """(cycles per chip, share of `signal_power`) of the steady lines in `residual` (rx, chips)."""
    chips = residual.shape[1]
    power = power_of(fft.fft(residual * _hann(chips), overwrite_x=True)) / (chips / 2) ** 2
    strongest = power.max(axis=0)
    least = 10 ** (thresholds.SMALLEST_LINE_DB / 10) * signal_power
    if not strongest.max() > least / 1.4:
        return []
    is_peak = strongest == ndimage.maximum_filter1d(strongest, 5, mode="wrap")
    peaks = np.flatnonzero(is_peak & (strongest > least / 1.4))
    chance = thresholds.FALSE_ALARM_RATE / power.size
    over_median = 1.5 * special.gammainccinv(1, chance) / np.log(2)
    found, medians = [], np.median(power, axis=1)
    for peak in peaks[np.argsort(-strongest[peaks])][: 2 * _MAX_LINES]:
        chain = int(power[:, peak].argmax())
        around = power[chain].take(peak + np.r_[-32:-3, 4:33], mode="wrap")
        if strongest[peak] < over_median * max(medians[chain], np.sort(around)[len(around) // 2]):
            continue
        cycles = _refined_cycles(residual[chain][None, None], float(fft.fftfreq(chips)[peak]))
        turned = (residual[chain] * phasor(-cycles, 0, chips))[: chips // 4 * 4]
        quarters = np.abs(turned.reshape(4, -1).mean(axis=1))
        if quarters.min() > 0.5 * quarters.max():
            found.append((cycles, float(abs(turned.mean()) ** 2 / signal_power)))
    return found
