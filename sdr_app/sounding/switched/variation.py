"""How much the channel and the oscillators change within a scan, and what that costs.

The links of a tensor are measured one after another. Whatever changes meanwhile is an error
that differs from link to link, and so passes for richness and adds to the capacity.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.switched import thresholds
from sdr_app.sounding.switched.clocks import ClockEstimate
from sdr_app.sounding.switched.dwells import DwellReader, Dwells, energy
from sdr_app.waveforms.switching import ScanSchedule, duration_text

_SPUR_BINS = 3
_SIGMAS = 5.0
# Beyond this change of shape, one scan says nothing about the next one's phases.
_COMPARABLE = 0.1


@dataclass(frozen=True)
class DwellChange:
    """What a scan's dwells show of change, over the signal's power and net of noise.

    Attributes:
        motion: the squared change of the responses per period; `motion_doubt` is its deviation.
        phase_walk: the variance that a random walk of the phase adds per period; likewise.
    """

    motion: float
    motion_doubt: float
    phase_walk: float
    phase_walk_doubt: float


def dwell_change(
    dwells: Dwells, left_over: ClockEstimate, reader: DwellReader, cycles: np.ndarray
) -> DwellChange | None:
    """None with under four periods to a dwell, where change cannot be told from noise."""
    if reader.periods < 4:
        return None
    turn = 2j * np.pi * reader.period_s * (left_over.offsets_hz @ [np.ones(len(cycles)), cycles])
    slope = dwells.slope - dwells.mean * turn.astype(np.complex64)
    # A spur beside a tone beats with it, which is no motion.
    quiet = np.argsort(np.sum(np.abs(slope) ** 2, axis=(0, 1)))[:-_SPUR_BINS]
    mean, slope = dwells.mean[..., quiet], slope[..., quiet]
    power = energy(mean)
    turning, swelling = _turning_and_swelling(mean, slope)
    per_bin = (
        dwells.changes.mean(axis=2) - dwells.phase_changes.mean(axis=2)
    ) / reader.slope_weight
    noise = per_bin.sum() * len(quiet)
    motion = energy(slope).sum() - turning + swelling - noise
    white_phase = dwells.phase_changes.mean(axis=2).sum() * len(cycles) / reader.slope_weight
    # The slope of a random walk over P steps has 6 / (5 P) of a step's variance.
    to_walk = 5 * reader.periods / 6 / power.sum()
    return DwellChange(
        motion / power.sum(),
        noise / np.sqrt(slope.size) / power.sum(),
        (turning - max(white_phase, swelling)) * to_walk,
        max(white_phase, swelling) * 2 / np.sqrt(power.size) * to_walk,
    )


def _turning_and_swelling(links: np.ndarray, change: np.ndarray) -> tuple[float, float]:
    """The energy of `change` that is each link's own phase, and that which is its own gain.

    Fading and noise give as much of one as of the other; an oscillator gives only the first.
    """
    along = np.sum(links.conj() * change, axis=-1) / np.sqrt(energy(links) + 1e-300)
    return float(np.sum(along.imag**2)), float(np.sum(along.real**2))


class ScanVariation:
    """Gathers the evidence of a location's scans. Errors are over a tensor's energy.

    Slow change shows best from one scan to the next, and fast change inside the dwells.
    """

    def __init__(self, schedule: ScanSchedule, period_s: float) -> None:
        self._scan_s = float(schedule.scan_s)
        self._scan_periods = self._scan_s / period_s
        self._in_dwells: deque[DwellChange] = deque(maxlen=thresholds.POOLED_SCANS)
        self._motion: deque[float] = deque(maxlen=thresholds.POOLED_SCANS)
        self._phase: deque[float] = deque(maxlen=thresholds.POOLED_SCANS)
        self._errors: list[tuple[float, float]] = []

    def add_dwells(self, change: DwellChange | None) -> None:
        if change:
            self._in_dwells.append(change)

    def add_step(
        self, before: np.ndarray, now: np.ndarray, noise: float, gap_s: float | None
    ) -> None:
        """Compare two aligned tensors, `gap_s` apart if known, each with `noise` energy."""
        total = float(np.sqrt(energy(before).sum() * energy(now).sum()))
        # A change of gain between scans harms neither of them.
        before = before * np.float32(total / energy(before).sum())
        kept = np.abs(np.sum(before.conj() * now, axis=-1))
        reshaped = max(energy(before).sum() + energy(now).sum() - 2 * kept.sum() - 2 * noise, 0)
        turning, swelling = _turning_and_swelling(before, now - before)
        if reshaped < _COMPARABLE * total:
            swelling = float(np.sum((np.sqrt(energy(now)) - np.sqrt(energy(before))) ** 2))
            self._phase.append(max(turning - 2 * swelling, 0) / (2 * total))
        else:
            self._phase.clear()
        if gap_s:
            # A steady rate of change leaves a twelfth of its square about the scan's middle.
            self._motion.append(reshaped / total * min(self._scan_s / gap_s, 1) ** 2 / 12)

    def errors(self) -> tuple[float, float]:
        """The errors from motion and from phase noise, as the latest scans show them."""
        motion = float(np.mean(self._motion)) if self._motion else 0.0
        phase = float(np.mean(self._phase)) if self._phase else 0.0
        if self._in_dwells:
            seen = np.mean([list(vars(each).values()) for each in self._in_dwells], axis=0)
            fast, fast_doubt, walk, walk_doubt = seen
            margin = _SIGMAS / np.sqrt(len(self._in_dwells)) + 2
            to_error = self._scan_periods**2 / 12
            motion = min(motion, max(fast + margin * fast_doubt, 0) * to_error)
            if fast > margin * fast_doubt:
                motion = fast * to_error
            if not self._phase and walk > margin * walk_doubt:
                phase = walk * self._scan_periods / 6
        return min(motion, 1.0), min(phase, 1.0)

    def count(self) -> float:
        """Charge one accepted scan with the present errors, and give their sum."""
        self._errors.append(self.errors())
        return sum(self._errors[-1])

    def warnings(
        self, tensor: np.ndarray, noise_error: float, snr_db: float
    ) -> list[ResultWarning]:
        """What the errors do to a location that has tensors like this one."""
        scan = duration_text(self._scan_s)
        found = []
        for code, error, cause, cure in zip(
            ("scan_motion", "scan_phase_noise"),
            np.mean(self._errors, axis=0),
            (
                f"the channel moves within a scan of {scan}",
                f"the phase wanders in a scan of {scan}",
            ),
            ("keep people and antennas still", "give both ends one reference or cleaner LOs"),
            strict=True,
        ):
            inflation = capacity_inflation(tensor, error, snr_db) if error > noise_error else 0.0
            if error > thresholds.VARIATION_WARNING or inflation > thresholds.INFLATION_WARNING:
                redo = error > thresholds.VARIATION_REDO or inflation > thresholds.INFLATION_REDO
                text = (
                    f"{cause}: the tensors err by about {10 * np.log10(error):.0f} dB, which blurs "
                    f"angles and may inflate the capacity by {100 * inflation:.0f} %; {cure}, or "
                    "shorten switching.dwell_s"
                )
                found.append(ResultWarning(code, text, bool(redo)))
        return found


def capacity_inflation(tensor: np.ndarray, error: float, snr_db: float) -> float:
    """The capacity in spatial modes that the `error` alone could make, over that in the rest."""
    receivers, transmitters, _ = tensor.shape
    matrices = np.moveaxis(np.fft.fft(tensor), 2, 0)
    modes = np.linalg.svd(matrices, compute_uv=False) ** 2 / np.mean(np.abs(matrices) ** 2)
    bits = np.log2(1 + 10 ** (snr_db / 10) / transmitters * modes)
    # The largest mode of a matrix of independent errors, by the Marchenko-Pastur law.
    doubtful = modes < error * (np.sqrt(receivers) + np.sqrt(transmitters)) ** 2
    doubtful[:, 0] = False
    return float(bits[doubtful].sum() / bits[~doubtful].sum())
