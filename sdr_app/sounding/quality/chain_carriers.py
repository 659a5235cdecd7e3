"""Chains at either end whose carrier is not the others', in any channel.

Four kinds of evidence cover every size. A chain that is far off looks dead, and a search finds
its code at another frequency. One that is a little off turns against the others at every delay
alike, which motion does not do. In the fastest fading that shows only within a period. And swapped
I and Q with no offset at all still shows in a line of sight, whose steering vector it mirrors.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from sdr_app.records.periods import Batch, Reason
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.fault_handler import FaultHandler, FittedPeriod, Sounding
from sdr_app.sounding.quality import carrier_search, mean_doppler, naming
from sdr_app.sounding.quality import fault_thresholds as thresholds
from sdr_app.sounding.quality.noise import power_of

_MAX_PAIRS = 12
_MAX_SEARCHES = 3
_MAX_MEAN_TURNS = 4
# Pairs of tensors this far apart count as independent looks at a fading channel.
_LOOK_SPACING_S = 0.02
_STRONG_TAPS = 8
_LIGHT_M_PER_S = 299_792_458


def turns_against_strongest(pairs: np.ndarray, noise_share: float) -> tuple[np.ndarray, np.ndarray]:
    """How far each chain turns in one period against the strongest, and whether that is evident.

    Args:
        pairs: (looks, 2, chains, elements) the taps of consecutive periods.
        noise_share: the noise in them, over their energy.
    """
    reference = int(power_of(pairs).sum(axis=(0, 1, 3)).argmax())
    earlier, later = pairs[:, 0], pairs[:, 1]
    # A path turns every chain alike, so these two are equal unless the chains' carriers differ.
    a, b = earlier * later[:, reference, None], later * earlier[:, reference, None]
    cross = np.sum(b * a.conj(), axis=2) / (np.sum(power_of(a) + power_of(b), axis=2) / 2 + 1e-30)
    turn_rad = np.angle(cross.sum(axis=0))
    unexplained = np.maximum(2 * (1 - np.abs(cross.mean(axis=0))), 0)
    change_rad = np.sqrt(np.maximum(unexplained - 2 * noise_share, 0.1 * unexplained))
    looks = len(pairs)
    # With few elements, fading itself is little more than a turn.
    terms = looks * min(pairs.shape[3] / _STRONG_TAPS, 4)
    evident = np.abs(turn_rad) > (3 if terms >= 8 else 10 if terms >= 3 else 100) * change_rad
    if looks >= 4:
        scatter_rad = np.sqrt(
            np.sum(np.angle(cross * np.exp(-1j * turn_rad)) ** 2, axis=0) / (looks - 1)
        )
        quantile = -special.stdtrit(looks - 1, thresholds.FALSE_ALARM_RATE)
        evident |= np.abs(turn_rad) > np.maximum(
            quantile * scatter_rad / np.sqrt(looks), 0.7 * change_rad
        )
    return turn_rad, evident


def mirrored_chains(steering: np.ndarray) -> np.ndarray:
    """The chains whose row of one path's gains (rx, tx) is the conjugate of the first chain's.

    None is marked unless every row is either that or the same as the first.
    """
    rx, tx = steering.shape
    unit = steering / (np.linalg.norm(steering, axis=1, keepdims=True) + 1e-30)
    as_it_is, mirrored = 1 - power_of(unit @ unit[0].conj()), 1 - power_of(unit @ unit[0])
    # Random rows come within e of a given one with a chance of e^(tx - 1).
    close = min((thresholds.FALSE_ALARM_RATE / 10) ** (1 / max((rx - 1) * (tx - 1), 1)), 0.15)
    found = (mirrored < close * as_it_is) & (as_it_is > 0.02)
    return found & np.all(found | (as_it_is < close * mirrored))


class ChainCarriers(FaultHandler):
    """Keeps a few periods and tensors, and searches them only if a chain seems to be missing."""

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        self._period_s = float(sounding.waveform.period_s)
        self._periods: list[np.ndarray] = []
        #: The last of those periods, after its time.
        self._latest: tuple[float, np.ndarray] | None = None
        self._offset_hz: float | None = None
        self._seems_missing = False
        self._tensors: list[np.ndarray] = []
        self._pairs: list[np.ndarray] = []
        self._noise_shares: list[float] = []
        self._next_look_s = 0.0
        #: By the period's time, its carrier offset and both ends' turns.
        self._mean_turns: dict[float, tuple[float, tuple[mean_doppler.MeanTurns, ...]]] = {}

    def see_samples(self, samples: np.ndarray, time_s: float, starts_stretch: bool) -> None:
        length = self.sounding.waveform.samples
        if len(self._periods) < _MAX_SEARCHES and samples.shape[1] >= length:
            self._periods.append(samples[:, -length:].copy())
            last_s = time_s + (samples.shape[1] - length) / self.sounding.waveform.sample_rate_hz
            self._latest = last_s, self._periods[-1]

    def see_period(self, period: FittedPeriod) -> bool:
        if self._offset_hz is None:
            self._offset_hz = period.fit.offset_hz
            self._periods[:1] = [period.samples.copy()]
            power = power_of(period.fit.taps).sum(axis=2)[:, self.sounding.tx]
            is_uneven = any(each.min() < 0.25 * each.max() for each in (power.sum(0), power.sum(1)))
            # A chain that is off frequency adds its own signal to the noise.
            is_noisy = np.any(power.sum(axis=1) < 30 * period.fit.noise)
            self._seems_missing |= bool(is_uneven and is_noisy)
        fit = period.fit
        # Slower fading leaves consecutive tensors alike enough to compare.
        is_unsteady = 1 < fit.signal.sum() / np.sum(fit.noise + fit.variation + 1e-30) < 100
        if is_unsteady and len(self._mean_turns) < _MAX_MEAN_TURNS and fit.taps[..., 0].size > 1:
            self._take_mean_turns(period)
        return False

    def _take_mean_turns(self, period: FittedPeriod) -> None:
        waveform = self.sounding.waveform
        turns = mean_doppler.mean_turns(period, self.sounding.tx)
        self._mean_turns[period.time_s] = period.fit.offset_hz, turns
        is_hinted = any(each.hints_at_offset for each in turns)
        if len(self._mean_turns) > 1 or not is_hinted or not self._latest:
            return
        # A short recording gets no other close fit, so its last period is the second look.
        time_s, samples = self._latest
        later_chips = (time_s - period.time_s) * waveform.chip_rate_hz % waveform.chips
        origin = period.origin_chips - later_chips
        fit = period.fitter.fit(samples, origin, period.fit.offset_hz, period.solver)
        if abs(time_s - period.time_s) > self._period_s / 2 and fit.quality > 1:
            other = replace(period, samples=samples, fit=fit, origin_chips=origin)
            turns = mean_doppler.mean_turns(other, self.sounding.tx)
            self._mean_turns[time_s] = fit.offset_hz, turns

    def see_batch(self, batch: Batch) -> None:
        if len(self._pairs) >= _MAX_PAIRS:
            return
        rows, accepted = batch.rows, batch.accepted
        missing = (rows["reason"] == Reason.DEAD_RX) | (rows["reason"] == Reason.DEAD_TX)
        self._seems_missing |= bool(missing.any())
        if accepted.any() and len(self._tensors) < _MAX_PAIRS:
            self._tensors.append(batch.taps[accepted.argmax()].copy())
        follows = np.abs(np.diff(rows["time_s"]) / self._period_s - 1) < 0.01
        for at in np.flatnonzero(accepted[:-1] & accepted[1:] & follows):
            if rows["time_s"][at] >= self._next_look_s and len(self._pairs) < _MAX_PAIRS:
                self._next_look_s = rows["time_s"][at] + _LOOK_SPACING_S
                pair = batch.taps[at : at + 2]
                pair = pair[..., np.argsort(power_of(pair).sum(axis=(0, 1, 2)))[-_STRONG_TAPS:]]
                # The strong taps hold what the fit put there, and so does their noise.
                noise = rows["tap_noise"][at].mean() / (power_of(pair).mean() + 1e-30)
                if not self._pairs or pair.shape == self._pairs[0].shape:
                    self._pairs.append(pair)
                    self._noise_shares.append(float(noise))

    def warnings(self) -> list[ResultWarning]:
        if (offset_hz := self._offset_hz) is None:
            return []
        found = self._searched(offset_hz) if self._seems_missing else None
        if not self.sounding.back_to_back:
            found = found or self._turning(offset_hz) or self._shifted() or self._mirrored()
        found = found or self._all_swapped(offset_hz)
        return [found] if found else []

    def _all_swapped(self, offset_hz: float) -> ResultWarning | None:
        """A receiver that was tuned off on purpose knows on which side the carrier must be."""
        tuned_hz = self.sounding.config.tuning_offset_hz
        if not tuned_hz or abs(offset_hz + tuned_hz) > 0.01 * abs(tuned_hz):
            return None
        every = np.ones(len(self.sounding.rx), bool)
        evidence = "the carrier lies on the wrong side of the receiver's tuning"
        return carrier_search.conjugated_warning(self.sounding, every, evidence, True)

    def _searched(self, offset_hz: float) -> ResultWarning | None:
        sounding, waveform = self.sounding, self.sounding.waveform
        if (
            swapped := carrier_search.found_only_conjugated(self._periods[0], waveform, offset_hz)
        ).any():
            return self._swapped(swapped, offset_hz)
        fastest_hz = thresholds.FASTEST_MOTION_M_PER_S / _LIGHT_M_PER_S * waveform.carrier_hz
        step_hz = 0.5 / self._period_s
        looks: list[tuple[np.ndarray, np.ndarray]] = []
        for period in self._periods:
            rx_hz, tx_hz = carrier_search.chain_offsets_hz(period, waveform, offset_hz)
            looks.append((rx_hz, tx_hz[sounding.tx]))
            if not any(
                np.nanmax(np.abs(each - offset_hz), initial=0) > step_hz / 2 for each in looks[-1]
            ):
                return None
        for side, name in enumerate((naming.receivers, naming.transmitters)):
            each_look = np.array([look[side] for look in looks])
            offsets_hz = np.median(each_look, axis=0)
            least_hz = max(fastest_hz, step_hz / 2) * (1 if len(looks) > 1 else 2)
            off, member = carrier_search.odd_ones_out(offsets_hz, least_hz)
            apart_hz = (each_look - each_look[:, member, None])[:, off]
            if off.any() and np.all(apart_hz / np.median(apart_hz, axis=0) > 0.6):
                return carrier_search.off_frequency_warning(
                    sounding, name(sounding, off), offsets_hz[off] - offsets_hz[member]
                )
        return None

    def _swapped(self, swapped: np.ndarray, offset_hz: float) -> ResultWarning:
        """The chains marked `swapped` have the opposite of the offset that was locked on."""
        tuned_hz = self.sounding.config.tuning_offset_hz
        is_certain = abs(abs(offset_hz) - abs(tuned_hz)) < 0.2 * abs(tuned_hz)
        others = (
            offset_hz * tuned_hz < 0
            if is_certain
            else swapped.mean() > 0.5 or (swapped.mean() == 0.5 and swapped[0])
        )
        evidence = carrier_search.opposite_offsets(offset_hz)
        return carrier_search.conjugated_warning(
            self.sounding, swapped ^ others, evidence, is_certain
        )

    def _turning(self, offset_hz: float) -> ResultWarning | None:
        if not self._pairs:
            return None
        sounding, pairs, bin_hz = self.sounding, np.array(self._pairs), 1 / self._period_s
        for side, name in enumerate((naming.receivers, naming.transmitters)):
            taps = np.moveaxis(pairs, 2 + side, 2).reshape(
                *pairs.shape[:2], pairs.shape[2 + side], -1
            )
            turn_rad, evident = turns_against_strongest(taps, float(np.mean(self._noise_shares)))
            apart_hz = turn_rad / (2 * np.pi) * bin_hz
            evident &= np.abs(apart_hz) > thresholds.SMALLEST_CHAIN_OFFSET_HZ
            if not evident.any():
                continue
            off, member = carrier_search.odd_ones_out(apart_hz, np.abs(apart_hz[evident]).min() / 2)
            # The turn hides whole bins of offset, which a search supplies.
            rough_hz = carrier_search.chain_offsets_hz(
                self._periods[0], sounding.waveform, offset_hz
            )[side]
            rough_hz = rough_hz[sounding.tx] if side else rough_hz
            apart_hz = apart_hz[off] - apart_hz[member]
            apart_hz += bin_hz * np.round(
                np.nan_to_num(rough_hz[off] - rough_hz[member] - apart_hz) / bin_hz
            )
            middle_hz = (rough_hz[off].mean() + rough_hz[~off].mean()) / 2
            if side == 0 and abs(middle_hz) < 0.1 * np.abs(apart_hz).min():
                return self._swapped(off, -apart_hz[0] / 2)
            return carrier_search.off_frequency_warning(sounding, name(sounding, off), apart_hz)
        return None

    def _shifted(self) -> ResultWarning | None:
        if not (looks := list(self._mean_turns.values())):
            return None
        sounding, hz_per_rad = self.sounding, 1 / (np.pi * self._period_s)
        for side, name in enumerate((naming.receivers, naming.transmitters)):
            if not (found := mean_doppler.evident_turns([turns[side] for _, turns in looks])):
                continue
            offsets_hz = np.mean([hz for hz, _ in looks]) + found[0] * hz_per_rad
            off, _ = carrier_search.odd_ones_out(offsets_hz, 0.99 * found[1] * hz_per_rad)
            others_hz = float(offsets_hz[~off].mean())
            if not off.any():
                continue
            if side == 0 and abs(offsets_hz[off].mean() + others_hz) < 0.3 * abs(others_hz):
                return self._swapped(off, others_hz)
            apart_hz = offsets_hz[off].mean(keepdims=True) - others_hz
            return carrier_search.off_frequency_warning(sounding, name(sounding, off), apart_hz)
        return None

    def _mirrored(self) -> ResultWarning | None:
        marks = [
            mirrored_chains(tensor[..., power_of(tensor).sum(axis=(0, 1)).argmax()])
            for tensor in self._tensors
        ]
        if not marks or not (swapped := np.mean(marks, axis=0) > 0.5).any():
            return None
        evidence = "the strongest path's phases are mirrored on them"
        swapped = ~swapped if swapped.mean() > 0.5 else swapped
        return carrier_search.conjugated_warning(self.sounding, swapped, evidence, False)
