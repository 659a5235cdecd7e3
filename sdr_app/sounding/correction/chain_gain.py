"""AGC: a chain's gain moves, so that its signal and its noise step together.

A change in the channel moves only the signal, and interference only the noise. Once a step of the
gain is evident, every period is scaled back to the gain that the location began with. If the AGC
had already set the chains apart by then, their noise floors are made equal instead.
"""

from dataclasses import dataclass

import numpy as np

from sdr_app.records.periods import Batch, Reason
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.correction.steps import Steps
from sdr_app.sounding.fault_handler import Sounding
from sdr_app.sounding.quality import fault_thresholds as thresholds
from sdr_app.sounding.quality import naming
from sdr_app.sounding.quality.budget import LookBudget
from sdr_app.sounding.quality.gain_steps import GainSteps
from sdr_app.sounding.quality.noise import PeriodPair, band_for, cells, power_of

# A short code is taken several periods at a time, so that its noise is known to 0.2 dB.
_SHORTEST_BLOCK_SAMPLES = 2048
# The powers of single samples are too noisy to compare, so a step is first sought among groups.
_GROUP_SAMPLES = 16
_MAX_FLOOR_BLOCKS = 8


def _db(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(power)


def _variance(block: np.ndarray) -> np.ndarray:
    mean_square = np.array([np.vdot(chain, chain).real for chain in block]) / block.shape[1]
    return mean_square - power_of(block.mean(axis=1))


@dataclass(frozen=True)
class _Levels:
    """Each chain's powers (rx,) in one block; NaN where there is nothing to go by.

    Attributes:
        tilt_db: by how much the inner half of the empty band is noisier than the outer.
        spectra: (rx, bins) what the noise was measured in.
    """

    signal_db: np.ndarray
    noise_db: np.ndarray
    tilt_db: np.ndarray
    spectra: np.ndarray


def find_step(earlier: np.ndarray, later: np.ndarray) -> tuple[int, float, float] | None:
    """Where one chain's `later` period steps in level against its `earlier` one, if it does.

    Returns the first sample after the step, and later over earlier in dB before and after it.
    """
    whole = len(earlier) // _GROUP_SAMPLES * _GROUP_SAMPLES
    a, b = power_of(earlier[:whole]), power_of(later[:whole])
    ratio = _db(
        b.reshape(-1, _GROUP_SAMPLES).sum(axis=1) / a.reshape(-1, _GROUP_SAMPLES).sum(axis=1)
    )
    count = np.arange(1, len(ratio))
    before = np.cumsum(ratio)[:-1] / count
    after = (ratio.sum() - before * count) / count[::-1]
    explained = (before - after) ** 2 * count * count[::-1] / len(ratio)
    at = int(explained.argmax())
    scatter = ratio.var() - explained[at] / len(ratio)
    step_db = abs(before[at] - after[at])
    # Fading tilts the ratio smoothly, and leaves more scatter than a step does.
    if not (
        step_db > thresholds.SMALLEST_GAIN_STEP_DB / 2
        and explained[at] > 50 * scatter
        and step_db**2 > 4 * scatter
    ):
        return None
    near = slice(at * _GROUP_SAMPLES, (at + 2) * _GROUP_SAMPLES)
    misfit = [
        (np.sqrt(b[near]) - np.sqrt(a[near]) * 10 ** (level_db / 20)) ** 2
        for level_db in (before[at], after[at])
    ]
    sample = near.start + int(np.argmin(np.cumsum(misfit[0] - misfit[1]))) + 1
    return sample, float(before[at]), float(after[at])


def _make_uniform(blocks: np.ndarray) -> dict[int, tuple[int, float]]:
    """Scale one chain's `blocks` (block, samples), so that each has the gain of its end throughout.

    Returns, for each block that had a step, the length of its head and that head's gain in dB.
    """
    heads = {}
    for later in range(1, len(blocks)):
        if step := find_step(blocks[later - 1], blocks[later]):
            at, before_db, after_db = step
            # Only the very first block can still hold a step when it is the earlier one.
            in_first = later == 1 and abs(after_db) < abs(before_db)
            number, head_db = (
                (0, after_db - before_db) if in_first else (later, before_db - after_db)
            )
            blocks[number, :at] *= 10 ** (-head_db / 20)
            heads[number] = at, head_db
    return heads


class ChainGain(GainSteps):
    """Watches the noise in the empty band. A waveform that leaves none is only named."""

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        period = sounding.waveform.samples
        self._block = -(-_SHORTEST_BLOCK_SAMPLES // period) * period
        self._band = band_for(sounding.waveform, self._block)
        self._glance_band = band_for(sounding.waveform, _SHORTEST_BLOCK_SAMPLES)
        self._budget = LookBudget(10 * self._band.length, 1 / 1024)
        self._first: _Levels | None = None
        #: The blocks after the first, which show whether the first one's noise lasted.
        self._next_blocks = np.zeros(0)
        self._is_moving = self._went_by_noise = False
        frequencies = self._band.cell_frequencies
        self._inner = frequencies < (frequencies[self._band.empty].min(initial=0.5) + 0.5) / 2
        self._applied_db = [Steps(0.0) for _ in sounding.rx]
        self._gain_db = np.zeros(len(sounding.rx))
        self._range_db = np.zeros((2, len(sounding.rx)))
        self._start_db = np.zeros(len(sounding.rx))
        self._unwatched = False
        #: The periods so far, and how many of them lie before the last look that showed no step.
        self._periods = self._sound_periods = 0
        #: Whether each batch's periods were accepted, until a step is evident.
        self._accepted: list[np.ndarray] = []
        self._revoked: list[tuple[int, int, int]] = []

    def see_samples(self, samples: np.ndarray, time_s: float, starts_stretch: bool) -> None:
        blocks = samples.shape[1] // self._block
        if not blocks or not self._band.empty.any():
            return
        if not self._is_moving:
            self._watch(samples, blocks)
        if self._is_moving:
            self._plan(samples, blocks, round(time_s * self.sounding.waveform.sample_rate_hz))

    def see_batch(self, batch: Batch) -> None:
        super().see_batch(batch)
        if not self._is_moving:
            self._accepted.append(batch.accepted)
            self._periods += len(batch.rows)

    def revoked(self) -> list[tuple[int, int, int]]:
        return self._revoked

    def corrected(self, samples: np.ndarray, time_s: float) -> np.ndarray:
        if not self._is_moving:
            return samples
        out = samples.copy()
        first_sample = round(time_s * self.sounding.waveform.sample_rate_hz)
        for chain, applied_db in zip(out, self._applied_db, strict=True):
            for span, gain_db in applied_db.spans(first_sample, len(chain)):
                chain[span] *= np.float32(10 ** (-gain_db / 20))
        return out

    @property
    def _tolerance_db(self) -> float:
        """Four standard errors of the difference of two noise floors."""
        return 4 * np.sqrt(2) * self._band.floor_error_db

    def _levels(self, block: np.ndarray) -> _Levels:
        level, spectra = _variance(block), self._band.spectra(block[:, : self._band.length])
        power = cells(power_of(spectra))
        quiet = self._band.quiet_cells(power)
        noise, inner, outer = (
            np.sum(power * used, axis=1) / used.sum(axis=1)
            for used in (quiet, quiet & self._inner, quiet & ~self._inner)
        )
        # Zeros in place of lost samples also lower signal and noise together.
        whole = block.shape[1] // 64 * 64
        values = (
            np.ascontiguousarray(block[:, :whole]).view(np.float32).reshape(len(block), -1, 128)
        )
        energies = np.einsum("rpn,rpn->rp", values, values)
        # So does the silence between bursts, because the transmitter's own noise stops.
        parts = np.sort(energies[:, : whole // 1024 * 16].reshape(len(block), 16, -1).sum(axis=2))
        has_gap = ~energies.all(axis=1) | (parts[:, 0] < 0.15 * parts[:, 8])
        noise[has_gap | ~(level > 2 * noise) | (noise < 1e-7 * level)] = np.nan
        return _Levels(_db(level - noise), _db(noise), _db(inner / outer), spectra)

    def _watch(self, samples: np.ndarray, count: int) -> None:
        """Compare the last of the chunk's `count` blocks, and its first, with the location's."""
        if not self._budget.allows(samples.shape[1]):
            self._unwatched = True
            return
        blocks = samples[:, : count * self._block].reshape(len(samples), count, -1).swapaxes(0, 1)
        ends = {0, count - 1}
        self._budget.spend(len(ends) * self._band.length)
        if not self._first:
            ends -= {self._choose_first(blocks)}
        for at in sorted(ends):
            if (
                (first := self._first)
                and self._may_have_moved(blocks[at], first)
                and self._shows_step(blocks, at, first)
                and not self._signal_spills(samples)
            ):
                self._begin(first, samples)
                return
        self._unwatched, self._sound_periods = False, self._periods

    def _steady_levels(self, block: np.ndarray) -> _Levels | None:
        """None if the block is disturbed, or holds a step, so that it has no one noise floor."""
        levels = self._levels(block)
        is_known = np.isfinite(levels.noise_db).all()
        return levels if is_known and self._band.is_steady(levels.spectra).all() else None

    def _choose_first(self, blocks: np.ndarray) -> int | None:
        for at, block in enumerate(blocks[:3]):
            if levels := self._steady_levels(block):
                self._first = levels
                self._next_blocks = blocks[at + 1 : at + 3].copy()
                return at
        return None

    def _may_have_moved(self, block: np.ndarray, first: _Levels) -> bool:
        """A cheap look, which lets through every step that `_shows_step` could prove."""
        band = self._glance_band
        if not band.empty.any():
            return True
        noise = band.floor(cells(power_of(band.spectra(block[:, -band.length :]))))
        noise_db = _db(noise) - first.noise_db
        signal_db = _db(_variance(block) - noise) - first.signal_db
        doubt_db = 4.5 * band.floor_error_db
        is_together = np.all(np.abs(signal_db - noise_db) < doubt_db)
        moved = np.abs(signal_db) > thresholds.SMALLEST_GAIN_STEP_DB / 2
        return bool(np.any(np.abs(noise_db) > doubt_db) or (is_together and moved.any()))

    def _begin(self, first: _Levels, samples: np.ndarray) -> None:
        """Choose the gains to scale to, and withdraw the periods that may have had others."""
        self._is_moving = True
        kept = self._sound_periods if self._unwatched else self._periods
        # A calibration knows how the chains differ, and expects the gains that they began with.
        if np.ptp(first.noise_db) > self._tolerance_db and not self.sounding.calibrated:
            floors_db = self._first_floors_db(first, samples)
            self._start_db, kept = floors_db - floors_db.mean(), 0
        withdrawn = np.concatenate([np.zeros(0, bool), *self._accepted])
        withdrawn[:kept] = False
        runs = np.flatnonzero(np.diff(withdrawn, prepend=False, append=False)).reshape(-1, 2)
        self._revoked = [(int(Reason.CHAIN_GAIN), int(start), int(stop)) for start, stop in runs]

    def _first_floors_db(self, first: _Levels, samples: np.ndarray) -> np.ndarray:
        """`first`'s noise floors, sharpened by the blocks of `samples` that have the same SNR."""
        floors_db = [first.noise_db]
        for at in range(0, samples.shape[1] - self._block + 1, self._block)[:_MAX_FLOOR_BLOCKS]:
            now = self._levels(samples[:, at : at + self._block])
            then_db = now.noise_db - now.signal_db + first.signal_db
            if np.all(np.abs(then_db - first.noise_db) < self._tolerance_db):
                floors_db.append(then_db)
        return np.mean(floors_db, axis=0)

    def _shows_step(self, blocks: np.ndarray, at: int, first: _Levels) -> bool:
        """Whether block `at`, or a steady one beside it, has other gains than `first`."""
        nearest = sorted(range(len(blocks)), key=lambda other: abs(other - at))[:3]
        steady = filter(None, (self._steady_levels(blocks[other]) for other in nearest))
        if not (now := next(steady, None)):
            return False
        if self._moved_together(now, first):
            return True
        # Without the signal's word for it, the noise must last on both sides of the step.
        if not self._noise_moved(now, first) or self._shares_noise(now, first):
            return False
        if any(self._band.has_skirts(each.spectra).any() for each in (now, first)):
            return False
        beside = next(steady, None) if len(blocks) > 1 else now
        second = next(filter(None, map(self._steady_levels, self._next_blocks)), first)
        return bool(beside and self._noise_moved(beside, second))

    def _keeps_shape(self, now: _Levels, first: _Levels) -> bool:
        """A gain leaves the noise's shape alone; a neighbour's skirts, or the signal's, do not."""
        return bool(np.all(np.abs(now.tilt_db - first.tilt_db) < 2 * self._tolerance_db))

    def _moved_together(self, now: _Levels, first: _Levels) -> bool:
        signal_db, noise_db = now.signal_db - first.signal_db, now.noise_db - first.noise_db
        moved = np.abs(noise_db) > max(thresholds.SMALLEST_GAIN_STEP_DB, 1.2 * self._tolerance_db)
        moved &= np.abs(signal_db) > thresholds.SMALLEST_GAIN_STEP_DB
        together = np.abs(signal_db - noise_db) < self._tolerance_db
        return bool(moved.any() and together.all() and self._keeps_shape(now, first))

    def _noise_moved(self, now: _Levels, first: _Levels) -> bool:
        """Whether the noise alone shows a step, in a channel that may have changed as well."""
        signal_db, noise_db = now.signal_db - first.signal_db, now.noise_db - first.noise_db
        least_db = thresholds.SMALLEST_NOISE_STEP_DB + self._tolerance_db
        moved = np.abs(noise_db) > least_db
        follows = moved & (np.abs(signal_db - noise_db) < 0.5 * np.abs(noise_db))
        # Interference would lift every chain's noise alike.
        plausible = np.all(np.abs(signal_db - noise_db) < 15) and np.ptp(noise_db) > least_db
        # It would also leave the signal as it was, which an AGC does only at its one target.
        is_levelled = np.ptp(now.signal_db) < 1 and len(moved) > 1
        plausible &= is_levelled or np.abs(signal_db).max() > thresholds.SMALLEST_GAIN_STEP_DB
        shown = follows.any() or moved.sum() > 1
        return bool(plausible and shown and self._keeps_shape(now, first))

    def _shares_noise(self, *looks: _Levels) -> bool:
        """Whether in any look two chains have the same noise, which then came over the air."""
        for spectra in (look.spectra for look in looks):
            quiet = self._band.quiet_cells(cells(power_of(spectra))).all(axis=0)
            noise = spectra.reshape(len(spectra), len(quiet), -1)[:, quiet].reshape(
                len(spectra), -1
            )
            noise /= np.linalg.norm(noise, axis=1, keepdims=True) + 1e-30
            if np.abs(np.triu(noise @ noise.conj().T, 1)).max() > 0.15:
                return True
        return False

    def _signal_spills(self, samples: np.ndarray) -> bool:
        """Whether the empty band holds a distorted signal's skirts, which follow the channel."""
        if not (pair := PeriodPair.at_start_of(samples, self.sounding.waveform)):
            return False
        first, second = (
            pair.band.floor(cells(power_of(look))) for look in (pair.first, pair.second)
        )
        repeated = (first + second) / 2 - pair.band.floor(pair.difference_power)
        return bool(np.any(repeated > 0.2 * np.sqrt(first * second)))

    def _plan(self, samples: np.ndarray, count: int, first_sample: int) -> None:
        """Find the gain at every sample of `count` blocks."""
        blocks = samples[:, : count * self._block].reshape(len(samples), count, -1).copy()
        heads = [_make_uniform(chain) for chain in blocks]
        for number in range(count):
            self._follow(self._levels(blocks[:, number]))
            start = first_sample + number * self._block
            for applied_db, gain_db, head in zip(
                self._applied_db, self._start_db + self._gain_db, heads, strict=True
            ):
                length, head_db = head.get(number, (0, 0.0))
                applied_db.set(start, gain_db + head_db)
                applied_db.set(start + length, gain_db)

    def _follow(self, now: _Levels) -> None:
        assert self._first
        signal_db, noise_db = (
            now.signal_db - self._first.signal_db,
            now.noise_db - self._first.noise_db,
        )
        # The signal's level is known far better than the noise's, but fading moves it too.
        apart_db = np.abs(signal_db - noise_db)
        usable = apart_db < 15
        is_still = bool(np.all(apart_db[usable] < self._tolerance_db))
        self._went_by_noise |= not is_still
        gain_db = signal_db if is_still else noise_db
        changed = usable & (
            np.abs(gain_db - self._gain_db) > (0.02 if is_still else self._tolerance_db)
        )
        self._gain_db = np.where(changed, gain_db, self._gain_db)
        lowest, highest = self._range_db
        self._range_db = np.array(
            [np.minimum(lowest, self._gain_db), np.maximum(highest, self._gain_db)]
        )

    def warnings(self) -> list[ResultWarning]:
        if not self._is_moving or not self._first:
            return super().warnings()
        span_db = np.ptp(self._range_db, axis=0)
        moved = span_db >= min(thresholds.SMALLEST_GAIN_STEP_DB, span_db.max())
        doubts = []
        if np.std(self._first.noise_db) > thresholds.CAPACITY_MOVING_GAIN_SPREAD_DB:
            doubts.append(
                f"the chains' noise floors began {np.ptp(self._first.noise_db):.1f} dB apart"
            )
        if self._went_by_noise:
            doubts.append("the channel changed too, so that only the noise showed by how much")
        but = f", but {' and '.join(doubts)}" if doubts else ""
        aim = "to equal noise floors" if self._start_db.any() else "back to the gains at the start"
        text = (
            f"the gain of {naming.receivers(self.sounding, moved)} moved by up to "
            f"{span_db.max():.1f} dB, as under AGC: the samples were scaled {aim}{but}; switch "
            "the AGC off, and do not rely on the path gain"
        )
        return [ResultWarning("chain_gain", text, bool(doubts))]
