"""Keeping one delay origin for all links, through clock drift, gaps and lost samples.

The rule throughout: timing is changed only when a shift explains more of the difference
between two responses than everything else does. Otherwise fading would be mistaken for drift.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import fft

from sdr_app.sounding import thresholds
from sdr_app.sounding.estimation import kernels
from sdr_app.sounding.estimation.window import Window
from sdr_app.sounding.sync.alignment import (
    Overlap,
    advanced,
    chain_offsets,
    energy,
    power_profile,
    profile_changes,
    reframed,
)
from sdr_app.sounding.sync.timeline import Timeline
from sdr_app.waveforms.waveform import Waveform

# Mismatch, net of noise, up to which two responses count as the same channel.
_SAME_CHANNEL = 0.3
# A delay of s chips gives a mismatch of about (1.8 s)^2.
_MISMATCH_PER_CHIP_SQUARED = 3.2
_LARGEST_DOPPLER = thresholds.LOCKED_OFFSET_PPM * 1e-6
_NEGLIGIBLE_DRIFT = thresholds.NEGLIGIBLE_DRIFT_PPM * 1e-6
# How far fading can pull the best match from the true delay.
_FADING_BLUR_CHIPS = 1.25
# The window follows the first arrival once that has moved by this many taps, or by fewer if the
# window is short.
_RECENTRE_TAPS = 16
# With fewer links than this, fading can make the wrong one of two close delays fit better.
_DECISIVE_LINKS = 16


@dataclass(frozen=True)
class Response:
    """A period's `spectra` (rx, tx, bins) and each chain's `noise` energy in them (rx,)."""

    spectra: np.ndarray
    noise: np.ndarray

    def noise_mismatch(self, other: "Response") -> float:
        """The mismatch with `other` that noise alone would give."""
        a, b = (r.noise.sum() / (energy(r.spectra).sum() + 1e-300) for r in (self, other))
        return float(_either(a, b))

    def noise_mismatch_per_chain(self, other: "Response") -> np.ndarray:
        a, b = (r.noise / (energy(r.spectra) + 1e-300) for r in (self, other))
        return _either(a, b)


def _either(share: np.ndarray, other: np.ndarray) -> np.ndarray:
    return 1 - np.maximum(1 - share, 0) * np.maximum(1 - other, 0)


@dataclass(frozen=True)
class Placement:
    """A period lies `shift_chips` later than predicted, `jump_samples` of that being a slip.

    It is `unsure` if it follows a slip, and fading may have hidden the true delay.
    """

    shift_chips: float = 0.0
    jump_samples: int = 0
    unsure: bool = False


class Tracker:
    """Follows one location's timing.

    Attributes:
        drift: change of delay in chips per period.
        skew: each chain's lateness in chips; all zero while the chains are in step.
        suspected_skew: lateness seen from the start, which cables could also explain.
        disowns_past: set when chains came into step, showing that they had not been.
    """

    def __init__(
        self, waveform: Waveform, window: Window, first: Response, locked: bool, offset_hz: float
    ) -> None:
        self._waveform, self._window = waveform, window
        self._sample_chips = waveform.chips / waveform.samples
        self._fine = waveform.oversampled and not locked
        self._anchor = first
        self._profile = power_profile(first.spectra)
        self._first_edge = self._leading_edge()
        self._drift_is_measured = self._is_fading = self._fades_fast = False
        self._doppler_hz = 0.0
        self._is_mistuned = False
        self.drift = self._carrier_drift(offset_hz) if self._fine else 0.0
        self.skew = np.zeros(len(first.spectra))
        self.suspected_skew = np.zeros(len(first.spectra))
        self.disowns_past = False
        self.drift_opposes_carrier = False

    def check_chains(self, distrust: bool) -> None:
        """Look for chains out of step from the start. With `distrust`, suspicion is proof."""
        first = self._anchor
        self.suspected_skew = chain_offsets(first.spectra, first.noise, self._sample_chips)
        skew_s = np.abs(self.suspected_skew).max() / self._waveform.chip_rate_hz
        if distrust or skew_s >= thresholds.IMPOSSIBLE_SKEW_S:
            self.confirm_suspected_skew()

    def confirm_suspected_skew(self) -> None:
        """Treat suspected skew as proven, and disown what was accepted with it."""
        if self.suspected_skew.any():
            self.skew = self.skew + self.suspected_skew
            self._anchor = Response(
                advanced(self._anchor.spectra, self.suspected_skew), self._anchor.noise
            )
            self._profile = power_profile(self._anchor.spectra)
            self._first_edge = self._leading_edge()
            self.suspected_skew = np.zeros_like(self.skew)
            self.disowns_past = True

    def resized(self, window: Window, later_chips: int) -> "Tracker":
        """The same knowledge in another `window`, which starts `later_chips` after this one."""
        other = copy(self)
        other._window = window
        response = reframed(fft.ifft(self._anchor.spectra), 2 * window.width, 2 * later_chips)
        noise = self._anchor.noise * window.width / self._window.width
        other._anchor = Response(fft.fft(response), noise)
        other._profile = reframed(self._profile, 4 * window.width, 4 * later_chips)
        other._first_edge = other._leading_edge()
        return other

    def see_motion(self, variation_share: float, offset_hz: float) -> None:
        """The channel changes within a period by this share of its power; 0 if that is unseen."""
        spread_hz = np.sqrt(12 * variation_share) / (2 * np.pi * float(self._waveform.period_s))
        self._doppler_hz = max(float(spread_hz), 0.95 * self._doppler_hz if spread_hz else 0.0)
        # Clocks far apart stretch the code within a period, which is no fading.
        stretch_share = _MISMATCH_PER_CHIP_SQUARED * self.drift**2 / 12
        self._fades_fast = variation_share > 4 * stretch_share
        self._is_fading |= self._fades_fast
        if self._fades_fast and self._fine and not self._drift_is_measured and self.drift:
            self.drift = self._carrier_drift(offset_hz)

    def check_drift(self, raw: Response, time: Timeline, offset_hz: float) -> None:
        """After a gap, see whether the carrier offset comes with the drift that it suggests.

        A radio may also be merely mistuned. In a fading channel, only a long gap shows which.
        """
        if time.follows_on or not time.is_exact or not self._fine or self._drift_is_measured:
            return
        other = 0.0 if self.drift else self._carrier_drift(offset_hz)
        apart_chips = (other - self.drift) * time.periods_since_placed
        if not self._is_fading or not 0.2 < abs(apart_chips) < self._window.precursor:
            return
        overlap = Overlap.of_profiles(power_profile(self._in_step(raw.spectra)), self._profile)
        proof = 0.7 if raw.spectra[..., 0].size >= 4 else 0.3
        if overlap.mismatch(apart_chips) < proof * overlap.mismatch(0):
            self.drift, self._is_mistuned = other, not other

    def periods_within_guard(self) -> int:
        """How many periods can be estimated at one origin before drift takes them out of it."""
        return int(0.75 * self._window.guard / max(abs(self.drift), 1e-6)) + 1

    def chip_profile(self) -> np.ndarray:
        """The power expected at each tap of the window."""
        return self._profile[::4]

    def place(self, raw: Response, time: Timeline) -> Placement:
        """Compare the first period of a run, estimated at the predicted origin, with the past."""
        drifting = abs(self.drift) > 5 * _NEGLIGIBLE_DRIFT * self._waveform.chips
        adrift = self._fine and drifting and (self._drift_is_measured or not time.gap_is_known)
        # While the channel fades, a sound prediction is better than any measurement.
        refine = self._fine and (adrift or not self._is_fading)
        now = self._in_step(raw.spectra)
        overlap = Overlap.coherent(now, self._anchor.spectra)
        noise = raw.noise_mismatch(self._anchor)
        if overlap.mismatch(0) - noise < self._smallest_jump() / len(now) ** 2:
            return Placement(_refined(overlap, 0.0, overlap.best(0.0), noise) if refine else 0.0)
        if self._chains_moved(overlap, raw):
            now = self._in_step(raw.spectra)
            overlap = Overlap.coherent(now, self._anchor.spectra)
        links = now[..., 0].size
        best = self._unwrapped(overlap.best())
        coherent = overlap.mismatch(best) - noise < _SAME_CHANNEL
        if coherent:
            proof = 0.15
        else:
            self._judge_skew_afresh(raw)
            overlap = Overlap.of_profiles(power_profile(self._in_step(raw.spectra)), self._profile)
            best, noise = self._unwrapped(overlap.best()), 0.0
            proof = 0.25 if links >= 4 else 0.03
        jump = round(best / self._sample_chips)
        unsure = False
        if time.likely_shifts_chips:
            near = [at for at in time.likely_shifts_chips if abs(at - best) < _FADING_BLUR_CHIPS]
            jump = round(min(near, key=overlap.mismatch, default=best) / self._sample_chips)
            faded = not coherent or overlap.mismatch(best) - noise > 0.1 * self._smallest_jump()
            unsure = faded and links < _DECISIVE_LINKS
        elif jump and time.is_exact:
            # Fading cannot make four or more links all look this much later or earlier.
            proof = 0.4 if abs(best) >= 2 and coherent and links >= 4 else proof
            candidate = best if self._fine else jump * self._sample_chips
            left = max(overlap.mismatch(candidate) - noise, 0.1 * noise)
            changed = (self._is_fading and not time.follows_on) or self._fades_fast or not coherent
            doubtful = changed and not adrift and abs(best) < 2
            if doubtful or left > proof * (overlap.mismatch(0) - noise):
                jump, best = 0, overlap.best(0.0)
        lattice = jump * self._sample_chips
        if coherent and refine:
            return Placement(_refined(overlap, lattice, best, noise), jump, unsure)
        return Placement(best if adrift else lattice, jump, unsure)

    def follow(
        self, raw: np.ndarray, noise: np.ndarray, first_shift_chips: float, offset_hz: float
    ) -> np.ndarray:
        """Track a run of clean periods (periods, rx, tx, bins), all estimated at one origin.

        Returns the lateness in chips of each leading period, stopping before a possible jump.
        """
        spectra = self._in_step(raw)
        count = self._steady_count(spectra, noise)
        first, last = (Response(spectra[i], noise[i]) for i in (0, count - 1))
        if count > 1:
            self._learn(first, last, count - 1, offset_hz)
        shifts = first_shift_chips + self.drift * np.arange(count)
        shifts = shifts[: max(int(np.sum(np.abs(shifts) <= self._window.guard * 0.75)), 1)]
        last = Response(advanced(spectra[len(shifts) - 1], shifts[-1]), noise[len(shifts) - 1])
        # The anchor stays while the channel does, so that small errors cannot add up.
        share = last.noise_mismatch(self._anchor)
        if Overlap.coherent(last.spectra, self._anchor.spectra).mismatch(0) > 2 * share + 1e-4:
            self._anchor = last
            profile = power_profile(last.spectra)
            scale = self._profile.sum() / (profile.sum() + 1e-300)
            self._profile = 0.7 * self._profile + 0.3 * scale * profile
        return shifts

    def recentre(self) -> int:
        """Whole chips by which the window must move to keep a moving channel inside it."""
        moved = self._leading_edge() - self._first_edge
        most = min(self._window.taps / 4, _RECENTRE_TAPS)
        early = min(self._first_edge - self._window.guard - 2, most)
        if -max(early, 2) < moved < most:
            return 0
        if abs(moved) > 2 * most or self._leaves_a_path(moved):
            # A first path has faded or appeared, and the others are where they were.
            self._first_edge += moved
            return 0
        chips = round(moved)
        self._anchor = Response(advanced(self._anchor.spectra, chips), self._anchor.noise)
        self._profile = np.roll(self._profile, -4 * chips)
        return chips

    def _leaves_a_path(self, moved_chips: float) -> bool:
        """Whether moving the window by so much would push a path out of it."""
        guard, moved = 4 * self._window.guard, round(4 * moved_chips)
        lost = self._profile[: guard + moved] if moved > 0 else self._profile[moved - guard :]
        noise = 10 * np.quantile(self._profile, 0.8)
        return bool(lost.max() > max(3e-3 * self._profile.max(), noise))

    def _leading_edge(self) -> float:
        # In a weak signal's profile, noise reaches a tenth of the peak.
        noise = 10 * np.quantile(self._profile, 0.8)
        level = np.clip(noise, 0.1 * self._profile.max(), 0.7 * self._profile.max())
        return int(np.argmax(self._profile > level)) / 4

    def _unwrapped(self, shift_chips: float) -> float:
        """Overlaps are circular. Of the equivalent shifts, this one stays in the window."""
        peak = int(self._profile.argmax()) / 4
        return (peak + shift_chips) % self._window.width - peak

    def _in_step(self, spectra: np.ndarray) -> np.ndarray:
        return advanced(spectra, self.skew) if self.skew.any() else spectra

    def _smallest_jump(self) -> float:
        return min(0.1, 0.3 * _MISMATCH_PER_CHIP_SQUARED * self._sample_chips**2)

    def _chains_moved(self, overlap: Overlap, raw: Response) -> bool:
        """Add to `skew` any jump that some chains made and the others did not."""
        noise = raw.noise_mismatch_per_chain(self._anchor)
        chains = [overlap.chain(r) for r in range(len(noise))]
        shifts = np.array([chain.best() for chain in chains])
        left = np.array([c.mismatch(s) for c, s in zip(chains, shifts, strict=True)]) - noise
        trusted = np.flatnonzero((left < _SAME_CHANNEL) & (noise < 0.5))
        if len(trusted) < 2:
            return False
        apart = np.abs(shifts[trusted, None] - shifts[trusted]) > 0.6 * self._sample_chips
        common = shifts[trusted[np.lexsort((np.abs(shifts[trusted]), apart.sum(axis=1)))[0]]]
        proof = 0.15 if raw.spectra.shape[1] > 1 else 0.03
        jumps = np.zeros(len(noise))
        for r in trusted:
            if max(left[r], 0.1 * noise[r]) < proof * (chains[r].mismatch(common) - noise[r]):
                jumps[r] = round((shifts[r] - common) / self._sample_chips) * self._sample_chips
        if not jumps.any():
            return False
        self.skew = self.skew + jumps
        if np.ptp(self.skew + self.suspected_skew) < 1e-6:
            self.confirm_suspected_skew()
            self.skew = np.zeros_like(self.skew)
        return True

    def _judge_skew_afresh(self, raw: Response) -> None:
        """The channel has changed, so only the period itself can show chains out of step."""
        if raw.spectra.shape[1] < 2 and not self.skew.any():
            return
        offsets = chain_offsets(raw.spectra, raw.noise, self._sample_chips)
        if not offsets.any():
            self.confirm_suspected_skew()
        if not self.suspected_skew.any():
            self.skew = offsets

    def _steady_count(self, spectra: np.ndarray, noise: np.ndarray) -> int:
        """How many periods come before the first that may have jumped."""
        if len(spectra) < 2:
            return 1
        ramp = advanced(np.ones((1, spectra.shape[-1]), np.complex64), self.drift)[0]
        products = np.abs(kernels.neighbour_products(spectra, ramp)).astype(float)
        energies = energy(spectra) + 1e-150
        shares = noise / energies
        change = 1 - products**2 / (energies[1:] * energies[:-1])
        change -= 1.3 * _either(shares[1:], shares[:-1])
        usual = 3 * float(np.median(change)) if len(change) > 3 else 0.0
        if self._fades_fast and usual > _SAME_CHANNEL:
            # The responses are new in every period, but where their power lies is not.
            change = profile_changes(spectra)[:, None]
            usual = max(5 * float(np.median(change)), _SAME_CHANNEL)
        suspect = np.flatnonzero(
            change.max(axis=1)
            > np.clip(usual, self._smallest_jump(), 0.6 if self._fades_fast else 0.45)
        )
        return int(suspect[0]) + 1 if len(suspect) else len(spectra)

    def _carrier_drift(self, offset_hz: float) -> float:
        """The drift if one oscillator drives both carrier and sample clock, as in most radios."""
        ratio = offset_hz / self._waveform.carrier_hz
        # In a deep fade the phase turns faster than any one path's does.
        is_doppler = abs(offset_hz) < 6 * self._doppler_hz and abs(ratio) < _LARGEST_DOPPLER
        return (
            0.0 if is_doppler or abs(ratio) < _NEGLIGIBLE_DRIFT else -ratio * self._waveform.chips
        )

    def _learn(self, first: Response, last: Response, periods: int, offset_hz: float) -> None:
        """Learn from a run's two ends whether the channel fades, and how the clocks drift."""
        overlap = Overlap.coherent(last.spectra, first.spectra)
        noise = first.noise_mismatch(last)
        best = overlap.best(self.drift * periods)
        # Paths within one chip fade in a way that looks like a delay, but the level changes too.
        swell = float(np.log(energy(last.spectra).sum() / energy(first.spectra).sum()) / 2) ** 2
        change = overlap.mismatch(best) - noise + swell
        self._is_fading = change > 0.3 * noise + 1e-5 or self._fades_fast
        if not self._fine or change > _SAME_CHANNEL:
            return
        tied = self._carrier_drift(offset_hz)
        known = [self.drift] if self._drift_is_measured else []
        # Fading explains a little of everything, so it takes more to leave a likely drift.
        enough = max(4 * change if self._is_fading else 0.5 * change, 0.025 * noise)
        for guess in (*((0.0, tied) if self._is_mistuned else (tied, 0.0)), *known):
            if overlap.mismatch(guess * periods) - overlap.mismatch(best) <= enough:
                self.drift, self._drift_is_measured = guess, guess not in (tied, 0.0)
                self._is_mistuned = bool(tied) and not guess
                return
        # Paths within a chip that fade fast can pass for a delay, but not for so large a one.
        if self._fades_fast and abs(best - self.drift * periods) < _FADING_BLUR_CHIPS:
            return
        self.drift, self._drift_is_measured = best / periods, True
        self.drift_opposes_carrier = bool(tied) and abs(self.drift + tied) < 0.1 * abs(tied)


def _refined(overlap: Overlap, guess: float, best: float, noise: float) -> float:
    """`best` if going there from `guess` removes a real part of the mismatch; else `guess`."""
    left = overlap.mismatch(best)
    return best if overlap.mismatch(guess) - left > 0.5 * max(left - noise, 0.05 * noise) else guess
