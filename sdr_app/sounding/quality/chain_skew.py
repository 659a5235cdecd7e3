"""Chains at either end that are late against the others from the first sample on.

Every link is made of the same paths, so the links' responses span few dimensions in delay. A late
chain adds more. Moving it back is found by minimising the log-determinant of their Gram matrix,
which counts dimensions smoothly. With fewer links than paths there is nothing to count, and the
first arrivals decide, which takes more skew because a first path may have faded.
"""

from functools import cache
from itertools import combinations

import numpy as np
from scipy import fft

from sdr_app.records.periods import Batch
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.fault_handler import FaultHandler, Sounding
from sdr_app.sounding.quality import fault_thresholds as thresholds
from sdr_app.sounding.quality import first_arrivals, naming
from sdr_app.sounding.quality.noise import power_of

_MAX_LOOKS = 3
_MAX_TAPS = 64
_MAX_OTHER_CHAINS = 4
# A dimension counts once it holds this share of a chain's energy.
_FLOOR = 1e-4
_NEAR_CHIPS = np.array([0.2, 0.4, 0.7, 1.0, 1.4, 1.8, 2.3, 2.9])


class _Links:
    """One tensor (chains, other end's chains, taps), at the frequencies free of aliasing."""

    def __init__(self, tensor: np.ndarray, tap_noise: float, rolloff: float) -> None:
        tensor = tensor[:, :_MAX_OTHER_CHAINS]
        cycles = fft.fftfreq(tensor.shape[2])
        clean = np.abs(cycles) < min((1 - rolloff) / 2, 0.4)
        self._radians = (2 * np.pi * cycles[clean]).astype(np.float32)
        spectra = fft.fft(tensor)[..., clean]
        energy = power_of(spectra).sum(axis=(1, 2), keepdims=True) + 1e-30
        self._spectra = spectra / np.sqrt(energy)
        self._floor = _FLOOR + 3 * tap_noise * tensor.shape[2] * clean.sum() / float(energy.mean())
        profiles = power_of(tensor).sum(axis=1)
        self.first_arrivals = np.argmax(
            profiles > 0.2 * profiles.max(axis=1, keepdims=True), axis=1
        )

    def dimensions(self, late_chips: np.ndarray) -> np.ndarray:
        """The log-determinant for each trial (trials, chains) of the chains' lateness."""
        radians = late_chips[..., None, None].astype(np.float32) * self._radians
        ramps = np.cos(radians) + np.complex64(1j) * np.sin(radians)
        rows = (self._spectra * ramps).reshape(len(late_chips), -1, len(self._radians))
        rows = rows if rows.shape[1] <= rows.shape[2] else rows.swapaxes(1, 2)
        gram = rows @ rows.conj().swapaxes(1, 2)
        return np.linalg.slogdet(gram + np.eye(gram.shape[1], dtype=np.float32) * self._floor)[1]


@cache
def _groups(count: int) -> np.ndarray:
    """The sets of chains (groups, count) that are tried as late together."""
    chain = np.arange(count)
    if count <= 4:
        sets = [each for size in range(1, count) for each in combinations(chain[1:], size)]
        return np.array([np.isin(chain, each) for each in sets])
    return np.array([*np.eye(count, dtype=bool), chain % 2 == 1, chain >= count // 2])


def _lateness_chips(links: _Links) -> np.ndarray:
    """Each chain's lateness that leaves the fewest dimensions; zeros if no move gains much."""
    arrivals = links.first_arrivals
    groups, late = _groups(len(arrivals)), np.zeros(len(arrivals))
    moves = groups[:, None] * np.concatenate([_NEAR_CHIPS, -_NEAR_CHIPS])[:, None]
    trials = np.vstack([late, *moves])
    if np.ptp(arrivals) > 2:
        apart = np.array(
            [np.median(arrivals[each]) - np.median(arrivals[~each]) for each in groups]
        )
        trials = np.vstack(
            [trials, arrivals, *(groups * apart[:, None] + moves.swapaxes(0, 1)[[0, 1, 8, 9]])]
        )
    # Every other size of move is enough to show whether any is worth a closer look.
    rough = links.dimensions(np.vstack([late, *moves[:, ::2], trials[1 + moves[..., 0].size :]]))
    if rough[0] - rough.min() < 0.3:
        return late
    scores = links.dimensions(trials)
    if scores[0] - scores.min() < 1:
        return late
    for step_chips in (1, 1, 1, 0.1, 0.1, 0.03):
        late = trials[scores.argmin()]
        trials = np.vstack([late, *(late + step_chips * moves)])
        scores = links.dimensions(trials)
    return trials[scores.argmin()] - trials[scores.argmin()].min()


class ChainSkew(FaultHandler):
    """Works on the tensors, so that skew which a calibration takes out is not named."""

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        self._looks: list[tuple[np.ndarray, float]] = []

    def see_batch(self, batch: Batch) -> None:
        if (
            len(self._looks) < _MAX_LOOKS
            and not self.sounding.back_to_back
            and batch.accepted.any()
        ):
            at = np.flatnonzero(batch.accepted)[-1]
            tensor = batch.taps[at, ..., :_MAX_TAPS].copy()
            self._looks.append((tensor, float(batch.rows["tap_noise"][at].mean())))

    def _evident_skew_s(self, chain_axis: int) -> np.ndarray | None:
        waveform, shape = self.sounding.waveform, self._looks[0][0].shape
        if shape[chain_axis] < 2 or shape[2] < 12:
            return None
        tensors = [np.moveaxis(tensor, chain_axis, 0) for tensor, _ in self._looks]
        least_chips = max(
            thresholds.SMALLEST_SKEW_CHIPS, thresholds.SMALLEST_SKEW_S * waveform.chip_rate_hz
        )
        for method in (self._by_dimensions, self._by_first_arrivals):
            if (late_chips := method(tensors)).max() >= least_chips:
                return late_chips / waveform.chip_rate_hz
        return None

    def _by_dimensions(self, tensors: list[np.ndarray]) -> np.ndarray:
        rolloff, noises = self.sounding.waveform.rolloff, [noise for _, noise in self._looks]
        late_chips = _lateness_chips(_Links(tensors[-1], noises[-1], rolloff))
        if not late_chips.any():
            return late_chips
        looks = [_Links(*each, rolloff) for each in zip(tensors, noises, strict=True)]
        gains = [
            -np.diff(look.dimensions(np.array([0 * late_chips, late_chips])))[0] for look in looks
        ]
        # With few links at the other end, chance can make one chain's paths look like a delay.
        proof = {1: 6.0, 2: 4.5}.get(tensors[0].shape[1], 2.5)
        return late_chips * (min(gains) > proof / 2 and np.mean(gains) > proof)

    def _by_first_arrivals(self, tensors: list[np.ndarray]) -> np.ndarray:
        waveform = self.sounding.waveform
        noise = float(np.mean([noise for _, noise in self._looks]))
        width = min(tensor.shape[2] for tensor in tensors)
        responses = np.concatenate([tensor[..., :width] for tensor in tensors], axis=1)
        return first_arrivals.lateness_chips(
            responses, tensors[0].shape[1], noise, waveform.rolloff
        )

    def warnings(self) -> list[ResultWarning]:
        ends = ((1, "transmit", naming.transmitters), (0, "receive", naming.receivers))
        for axis, end, name in ends if self._looks else ():
            if (late_s := self._evident_skew_s(axis)) is not None:
                late = late_s > 0.3 * late_s.max()
                text = (
                    f"{end} chains seem out of step: {name(self.sounding, late)} "
                    f"{'lag' if late.sum() > 1 else 'lags'} the others by up to "
                    f"{late_s.max() * 1e9:.0f} ns throughout; calibrate if cables explain it, "
                    "otherwise check that all radios share one 10 MHz and PPS"
                )
                return [ResultWarning("chain_skew", text, redo=True)]
        return []
