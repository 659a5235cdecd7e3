"""Receive chains whose carriers differ: a board off the shared reference, or swapped I and Q.

From one period to the next each chain's samples turn by its own carrier offset. Motion turns them
too, but it also changes them. Where the chains turn differently and nothing else changes, the
cause is in the radio. A board's offset and the drift of its sample clock are then taken out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.fault_handler import Sounding
from sdr_app.sounding.quality import carrier_search, naming
from sdr_app.sounding.quality import fault_thresholds as thresholds
from sdr_app.sounding.quality.chain_carriers import ChainCarriers
from sdr_app.sounding.quality.noise import PeriodPair

# Chains must turn apart by this many times more than the channel changes in the same time.
_PROOF = 10.0
_MAX_LOOKS = 2


def _wrapped(radians: np.ndarray) -> np.ndarray:
    return np.angle(np.exp(1j * radians))


@dataclass(frozen=True)
class _Boards:
    """The chains (rx,) that are `off`, and what brings them back to the others.

    Attributes:
        offsets_hz: each chain's own carrier offset.
        common_hz: that of the chains that are left alone.
        drifts: (rx,) by how much each chain's signal falls behind theirs, in seconds per second.
    """

    off: np.ndarray
    offsets_hz: np.ndarray
    common_hz: float
    drifts: np.ndarray


class ChainFrequency(ChainCarriers):
    """Decides on the first samples of a location. In fading the fault is only named."""

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        self._waveform = sounding.waveform
        self._looks_left = _MAX_LOOKS if len(sounding.rx) > 1 else 0
        self._boards: _Boards | None = None
        self._warning: ResultWarning | None = None

    def see_samples(self, samples: np.ndarray, time_s: float, starts_stretch: bool) -> None:
        super().see_samples(samples, time_s, starts_stretch)
        if self._looks_left:
            self._look(samples)

    def warnings(self) -> list[ResultWarning]:
        return [self._warning] if self._warning else super().warnings()

    def _look(self, samples: np.ndarray) -> None:
        if not (pair := PeriodPair.at_start_of(samples, self._waveform)):
            return
        lag_s = pair.lag / self._waveform.sample_rate_hz
        least_rad = 2 * np.pi * thresholds.SMALLEST_CHAIN_OFFSET_HZ * lag_s
        apart_rad = _wrapped(pair.turn_rad - pair.turn_rad[0])
        self._looks_left -= 1
        if np.ptp(apart_rad) < least_rad:
            self._looks_left = 0
            return
        doubt_rad = _PROOF * np.sqrt(pair.change.max())
        # A channel with one path per delay can pass for still for a moment, but not twice.
        last = PeriodPair.at_start_of(samples[:, -2 * pair.lag :], self._waveform)
        if not last or np.ptp(apart_rad) < max(doubt_rad, _PROOF * np.sqrt(last.change.max())):
            return
        self._looks_left = 0
        offsets_hz = self._offsets_hz(samples, pair.turn_rad / (2 * np.pi * lag_s), pair.lag)
        if np.isfinite(offsets_hz).all():
            self._judge(pair, offsets_hz, max(least_rad, doubt_rad) / (4 * np.pi * lag_s))

    def _offsets_hz(self, samples: np.ndarray, aliased_hz: np.ndarray, lag: int) -> np.ndarray:
        """Each chain's offset, of which the turn over `lag` samples gives only a part."""
        waveform = self._waveform
        period, bin_hz = samples[:, : waveform.samples], 1 / float(waveform.period_s)
        if lag > waveform.samples:
            # A single period's turn is less precise, but is ambiguous only by whole bins.
            turns = np.sum(
                samples[:, waveform.samples : lag] * samples[:, : lag - waveform.samples].conj(),
                axis=1,
            )
            step_hz = waveform.sample_rate_hz / lag
            aliased_hz = aliased_hz + step_hz * np.round(
                (np.angle(turns) / (2 * np.pi) * bin_hz - aliased_hz) / step_hz
            )
        near = carrier_search.board_reach_bins(waveform)
        far = min(int(self.sounding.config.max_offset_hz / bin_hz) + near, waveform.chips // 2, 256)
        offsets_hz = np.full(len(samples), np.nan)
        for chain, around_hz in enumerate(aliased_hz):
            for reach in (3, near, far):
                bins = np.arange(-reach, reach + 1)
                power = carrier_search.code_power(
                    period[chain : chain + 1], waveform, around_hz, bins
                )[0][:, 0]
                # At a whole number of bins from the truth the code cancels, so any peak is it.
                offsets_hz[chain] = carrier_search.nearest_peak(around_hz + bins * bin_hz, power)
                if np.isfinite(offsets_hz[chain]):
                    break
        return offsets_hz

    def _judge(self, pair: PeriodPair, offsets_hz: np.ndarray, tolerance_hz: float) -> None:
        off, member = carrier_search.odd_ones_out(offsets_hz, tolerance_hz)
        if not off.any():
            return
        sounding, carrier_hz = self.sounding, self._waveform.carrier_hz
        tuned_hz = sounding.config.tuning_offset_hz
        drifts = pair.slip_samples / pair.lag
        # The standard error of a chain's drift: noise, against the signal's RMS bandwidth.
        share = np.mean(pair.difference_power.mean(axis=1) / pair.level)
        error = (
            np.sqrt(share / pair.band.length)
            * self._waveform.samples
            / self._waveform.chips
            / 1.8
            / pair.lag
        )
        if np.all(np.abs(offsets_hz[off] + offsets_hz[member]) < tolerance_hz):
            # One oscillator drives carrier and sample clock, so the drift tells the true sign.
            kept, turned = (
                abs(drifts.mean() + (sign * offsets_hz[member] - tuned_hz) / carrier_hz)
                for sign in (1, -1)
            )
            is_certain = bool(abs(kept - turned) > 4 * error)
            swapped = ~off if is_certain and turned < kept else off
            evidence = carrier_search.opposite_offsets(offsets_hz[member])
            self._warning = carrier_search.conjugated_warning(
                sounding, swapped, evidence, is_certain
            )
            return
        # The chains nearest the transmitter's frequency are the ones to keep.
        if off.sum() == (~off).sum() and np.ptp(offsets_hz[off]) < tolerance_hz:
            member = int(np.abs(offsets_hz - tuned_hz).argmin())
            off = np.abs(offsets_hz - offsets_hz[member]) > tolerance_hz
        common_hz = float(offsets_hz[~off].mean())
        # The chains of one board must keep their phases to each other, so they share one figure.
        alike = np.abs(offsets_hz[:, None] - offsets_hz) <= tolerance_hz
        offsets_hz, drifts = (alike @ values / alike.sum(axis=1) for values in (offsets_hz, drifts))
        tied, measured = (common_hz - offsets_hz) / carrier_hz, drifts - drifts[member]
        # A board may also be merely mistuned, with its sample clock in step.
        is_mistuned = (np.abs(measured) < 0.5 * np.abs(tied)) & (
            np.abs(measured - tied) > 4 * error
        )
        self._boards = _Boards(off, offsets_hz, common_hz, tied * ~is_mistuned)
        outcome = (
            ", which was taken out, so that each tensor's capacity holds, but the phase between "
            "the boards is lost, and with it the models and angles"
        )
        self._warning = carrier_search.off_frequency_warning(
            sounding, naming.receivers(sounding, off), offsets_hz[off] - common_hz, outcome
        )

    def corrected(self, samples: np.ndarray, time_s: float) -> np.ndarray:
        """`samples` as if every board had been on the common reference."""
        length, rate_hz = self._waveform.samples, self._waveform.sample_rate_hz
        if not (boards := self._boards) or samples.shape[1] < length:
            return samples
        out, own_hz = samples.copy(), boards.offsets_hz[boards.off, None]
        within_s = np.arange(length) / rate_hz
        down = np.exp(-2j * np.pi * own_hz * within_s).astype(np.complex64)
        up = np.exp(2j * np.pi * boards.common_hz * within_s).astype(np.complex64)
        frequencies_hz = fft.fftfreq(length, 1 / rate_hz)
        for start in range(0, samples.shape[1], length):
            at = min(start, samples.shape[1] - length)
            start_s = time_s + at / rate_hz
            late_s = boards.drifts[boards.off, None] * (start_s + within_s.mean())
            turns = frequencies_hz * late_s + (boards.common_hz - own_hz) * start_s
            radians = (2 * np.pi * (turns % 1)).astype(np.float32)
            # Without its carrier offset a period is circular, so it can be moved by any time.
            spectra = fft.fft(samples[boards.off, at : at + length] * down)
            moved = fft.ifft(spectra * (np.cos(radians) + 1j * np.sin(radians))) * up
            out[boards.off, start : at + length] = moved[:, start - at :]
        return out
