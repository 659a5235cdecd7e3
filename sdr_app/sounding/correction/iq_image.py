"""IQ imbalance: a chain gives y = x + b conj(x), and y - b conj(y) is x again.

With real codes and no carrier offset the image looks like a channel, so the signal cannot show it.
The noise can: it is circular before the mixer, and after it E[n^2] / E[|n|^2] is about 2 b.

For any linear measurement r of y that holds only noise, let q be the same measurement of conj(y).
The likeliest b minimises |r - b q|^2 / (1 - |b|^2), so it follows from two sums: C = sum(conj(q) r)
and S = sum(|r|^2 + |q|^2). With the noise scaled to unit power, b is about C / S, and its
variance is 1 / S.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import special

from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.correction.steps import Steps
from sdr_app.sounding.fault_handler import FaultHandler, Sounding
from sdr_app.sounding.quality import fault_thresholds as thresholds
from sdr_app.sounding.quality import naming
from sdr_app.sounding.quality.budget import LookBudget
from sdr_app.sounding.quality.noise import (
    CELL_BINS,
    PeriodPair,
    band_for,
    cells,
    pair_lag,
    power_of,
)
from sdr_app.sounding.quality.quantisation import ladder
from sdr_app.waveforms.waveform import Waveform

# The image is taken as constant over this many samples, which show it to about -47 dB.
_PIECE_SAMPLES = 1 << 16
# While the noise leaves an image in doubt, up to this many more samples are looked at.
_DOUBT_SAMPLES = 1 << 17


@dataclass(frozen=True)
class ImageEstimate:
    """Each chain's `image` b (rx,), and the inverse of its variance."""

    image: np.ndarray
    weight: np.ndarray

    @classmethod
    def unknown(cls, receivers: int) -> "ImageEstimate":
        return cls(np.zeros(receivers, complex), np.zeros(receivers))

    @classmethod
    def from_sums(cls, cross: np.ndarray, total: np.ndarray) -> "ImageEstimate":
        ratio = cross / (total + 1e-30)
        return cls(2 * ratio / (1 + np.sqrt(np.maximum(1 - 4 * power_of(ratio), 0))), total)

    @property
    def evidence(self) -> np.ndarray:
        """The image's power (rx,) over its variance: 1 on average if there is none."""
        return power_of(self.image) * self.weight

    def joined(self, other: "ImageEstimate", where: np.ndarray | bool = True) -> "ImageEstimate":
        more = other.weight * where
        weight = self.weight + more
        return ImageEstimate(
            self.image + (other.image - self.image) * more / (weight + 1e-30), weight
        )

    def surprise(self, other: "ImageEstimate") -> np.ndarray:
        """The squared difference (rx,) over its variance: 1 on average if both are of one image."""
        weight = self.weight * other.weight / (self.weight + other.weight + 1e-30)
        return power_of(self.image - other.image) * weight


def beyond_chance(surprise: np.ndarray, rate: float = thresholds.FALSE_ALARM_RATE) -> bool:
    """Whether one chain's `surprise`, or that of all together, is more than noise would give."""
    together = surprise.sum() > special.gammainccinv(len(surprise), rate)
    return bool(together or surprise.max() > np.log(len(surprise) / rate))


def _mirrored(spectra: np.ndarray) -> np.ndarray:
    """The spectra of the conjugated samples."""
    return np.roll(spectra[:, ::-1], 1, axis=1).conj()


def _is_clipped(samples: np.ndarray) -> np.ndarray:
    """Whether each chain (rx,) rests at a rail, which treats the noise of I and Q unequally."""
    values = np.abs(np.ascontiguousarray(samples, np.complex64).view(np.float32))
    # Where only a part is clipped, the rest rises above the rail.
    values = values.reshape(len(samples), 4, -1)
    at_rail = np.count_nonzero(values == values.max(axis=2, keepdims=True), axis=2)
    return at_rail.max(axis=1) > 8 + 2e-3 * values.shape[2]


def _pair_estimates(pair: PeriodPair, rounding: np.ndarray) -> list[ImageEstimate]:
    """From the difference in the empty band, the sum there, and the difference in the rest.

    `rounding` (rx,) is the noise power that the converter's steps add.
    """
    band, half = pair.band, np.float32(np.sqrt(0.5))
    later, carried = _mirrored(pair.second) * half, pair.carry * _mirrored(pair.first) * half
    total, of_mirror = (pair.second + pair.carry * pair.first) * half, later - carried
    (cross, power), (sum_cross, sum_power) = (
        (cells(q.conj() * r), cells(power_of(r) + power_of(q)))
        for r, q in ((pair.difference, of_mirror), (total, later + carried))
    )
    floor = band.floor(power)[:, None] / 2 + 1e-30
    # A floor that is the arithmetic's, the converter's or a burst's says nothing about a mixer.
    audible = floor > np.maximum(1e-7 * pair.level, 2 * rounding)[:, None]
    audible &= band.is_steady(pair.first, pair.second)[:, None]

    def estimate(cross: np.ndarray, power: np.ndarray, used: np.ndarray) -> ImageEstimate:
        # The taper makes neighbouring bins a little alike.
        weight = 0.9 * CELL_BINS * (used & audible) / floor
        return ImageEstimate.from_sums(np.sum(cross * weight, 1), np.sum(power * weight, 1))

    in_band = estimate(cross, power, ~band.empty)
    left = pair.difference - in_band.image[:, None].astype(np.complex64) * of_mirror
    is_noise = cells(power_of(left))[:, ~band.empty].mean(axis=1) < 1.2 * floor[:, 0]
    # A distorted signal spills into the empty band, and repeats there unless the channel fades.
    spill = band.floor(sum_power) / (2 * floor[:, 0]) - 1
    repeats = spill > band.floor_error_db
    is_spoilt = (spill.mean() > band.floor_error_db) & (spill.mean() * pair.change > 0.02)
    # Skirts that do not repeat at all, in bursts or fast fading, show only by their form.
    if (changes := pair.change > 0.02).any():
        is_spoilt |= changes & (band.has_skirts(pair.first) | band.has_skirts(pair.second))
    repeats |= is_spoilt
    return [
        estimate(cross, power, band.quiet_cells(power) & ~is_spoilt[:, None]),
        estimate(sum_cross, sum_power, band.quiet_cells(sum_power) & ~repeats[:, None]),
        replace(in_band, weight=in_band.weight * is_noise),
    ]


def measure_image(samples: np.ndarray, waveform: Waveform) -> tuple[ImageEstimate, ImageEstimate]:
    """The image in `samples` (rx, n): the safest estimate, and the most precise one.

    Fading, phase noise and the transmitter's distortion are not circular either. None of them
    is left in the difference of two periods in the empty band, so that alone is proof of an image.
    The rest of the spectrum sharpens the estimate, where it agrees.
    """
    parts = [ImageEstimate.unknown(len(samples))] * 3
    rounding = np.array([ladder(chain[:1024])[0] ** 2 / 6 for chain in samples])
    at = 0
    while lag := pair_lag(waveform, samples.shape[1] - at):
        pair = PeriodPair.at_start_of(samples[:, at:], waveform)
        if pair and pair.band.empty.any():
            usable = ~_is_clipped(samples[:, at : at + 2 * lag])
            parts = [
                part.joined(new, usable)
                for part, new in zip(parts, _pair_estimates(pair, rounding), strict=True)
            ]
        at += 2 * lag
    safest = best = parts[0]
    for part in parts[1:]:
        best = best.joined(part, safest.surprise(part) < 7)
    return safest, best


class IqImage(FaultHandler):
    """Takes the image out once the noise has proved it, and follows it if it changes."""

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        receivers = len(sounding.rx)
        self._piece = max(_PIECE_SAMPLES, 4 * sounding.waveform.samples)
        self._applied = Steps(np.zeros(receivers, np.complex64))
        self._budget = LookBudget(1, 1 / 2048)
        self._doubt_samples = _DOUBT_SAMPLES
        self._proof = self._estimate = ImageEstimate.unknown(receivers)
        self._is_proved = self._is_changing = False
        self._largest = np.zeros(receivers)
        self._samples = self._uncorrected_samples = 0

    def see_samples(self, samples: np.ndarray, time_s: float, starts_stretch: bool) -> None:
        length, piece, waveform = samples.shape[1], self._piece, self.sounding.waveform
        first_sample = round(time_s * waveform.sample_rate_hz)
        has_empty_band = band_for(waveform, pair_lag(waveform, length)).empty.any()
        for start, stop in pairwise([*range(0, max(length - piece // 2, 1), piece), length]):
            if has_empty_band and (self._budget.allows(stop - start) or self._is_in_doubt()):
                self._look(samples[:, start:stop])
                if self._is_proved:
                    self._applied.set(first_sample + start, self._image())
            self._samples += stop - start
            self._uncorrected_samples += 0 if self._is_proved else stop - start

    def corrected(self, samples: np.ndarray, time_s: float) -> np.ndarray:
        if not self._is_proved:
            return samples
        out = samples.copy()
        first_sample = round(time_s * self.sounding.waveform.sample_rate_hz)
        for span, image in self._applied.spans(first_sample, samples.shape[1]):
            out[:, span] -= image[:, None] * samples[:, span].conj()
        return out

    def _look(self, samples: np.ndarray) -> None:
        """One pair of periods is enough to keep watch. More are read while they leave a doubt."""
        if self._is_proved:
            self._budget.spend(samples.shape[1])
            self._follow(measure_image(samples, self.sounding.waveform)[1])
            return
        step = 2 * pair_lag(self.sounding.waveform, samples.shape[1])
        for at in range(0, samples.shape[1] - step + 1, step) if step else ():
            if not at and self._budget.allows(0):
                self._budget.spend(step)
            elif self._is_in_doubt():
                self._doubt_samples -= step
            else:
                break
            safest, best = measure_image(samples[:, at : at + step], self.sounding.waveform)
            self._proof, self._estimate = self._proof.joined(safest), self._estimate.joined(best)
        if self._is_evident():
            self._is_proved = True
            self._budget.grant(4 * _PIECE_SAMPLES)
            self._note_largest()

    def _follow(self, latest: ImageEstimate) -> None:
        before = self._estimate
        changed = beyond_chance(before.surprise(latest), 1e-2 if self._is_changing else 1e-3)
        self._is_changing |= changed
        if changed:
            self._budget.grant(16 * _PIECE_SAMPLES)
        if self._is_changing:
            weight = np.minimum(before.weight, latest.weight) * (not changed)
            before = replace(before, weight=np.where(latest.weight > 0, weight, before.weight))
        self._estimate = before.joined(latest)
        self._note_largest()

    def _note_largest(self) -> None:
        evident = self._estimate.evidence > 5
        self._largest = np.maximum(self._largest, power_of(self._estimate.image) * evident)

    def _is_in_doubt(self) -> bool:
        """Whether the noise so far hints at an image, or is too little to rule out a large one."""
        if self._is_proved or self._doubt_samples <= 0:
            return False
        is_little = self._estimate.weight.min() < 10 ** (-thresholds.CAPACITY_MOVING_ERROR_DB / 10)
        return bool(is_little or beyond_chance(self._estimate.evidence, 0.1))

    def _is_evident(self) -> bool:
        """Whether the safest estimate proves an image, or the best does and the safest agrees."""
        # The test is made after every look, and each is another chance of a false alarm.
        safest, best = self._proof.evidence, self._estimate.evidence
        rate = thresholds.FALSE_ALARM_RATE / 4
        return beyond_chance(safest, rate) or (
            beyond_chance(best, rate) and beyond_chance(safest, 0.02)
        )

    def _image(self) -> np.ndarray:
        """What to take out (rx,): nothing from a chain whose image is within its error."""
        power = power_of(self._estimate.image)
        used = (power * self._estimate.weight > 2) & (
            power < 10 ** (thresholds.LARGEST_IMAGE_DB / 10)
        )
        used &= power > 10 ** (thresholds.SMALLEST_IMAGE_DB / 10)
        return (self._estimate.image * used).astype(np.complex64)

    def warnings(self) -> list[ResultWarning]:
        image_db = 10 * np.log10(self._largest + 1e-30)
        if (broken := image_db >= thresholds.LARGEST_IMAGE_DB).any():
            text = (
                f"IQ imbalance beyond repair on {naming.receivers(self.sounding, broken)}: I or Q "
                "is nearly missing; check that the recording holds complex samples, and the wiring"
            )
            return [ResultWarning("iq_image", text, redo=True)]
        if not (affected := image_db > thresholds.SMALLEST_IMAGE_DB).any():
            return []
        missed = self._uncorrected_samples / self._samples
        left = missed * self._largest.mean() + np.mean(1 / self._estimate.weight[affected].clip(1))
        done = f"all but the first {100 * missed:.0f} % of " if missed >= 0.005 else ""
        redo = bool(10 * np.log10(left) > thresholds.CAPACITY_MOVING_ERROR_DB)
        cure = (
            "what is left can move the capacity, so run the radio's IQ calibration or record "
            "longer snapshots"
            if redo
            else "the radio's own IQ calibration would remove it at the source"
        )
        text = (
            f"IQ imbalance on {naming.receivers(self.sounding, affected)}: an image of up to "
            f"{image_db.max():.0f} dB was taken out of {done}the samples; {cure}"
        )
        return [ResultWarning("iq_image", text, redo)]
