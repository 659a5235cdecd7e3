"""Turning the receiver's record of every period into words for the user."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdr_app.records.period_table import row_blocks
from sdr_app.records.periods import EXPLANATIONS, Reason
from sdr_app.records.warnings import ResultWarning

_REDO_SHARE = 0.25
# One burst of up to this many periods, alone in its capture, is not a transmitter that died.
_LONE_BURST_PERIODS = 16


@dataclass
class Tally:
    """Counts and sums over a run's periods, which need not all be in memory at once.

    Attributes:
        antennas: for each reason, the antennas that were to blame.
        longest_silence: the most periods in a row without the signal, before it came back.
        last_silence: the periods without it at the end.
    """

    reasons: Counter[Reason] = field(default_factory=Counter)
    antennas: dict[Reason, set[int]] = field(default_factory=lambda: defaultdict(set))
    snapshots: set[int] = field(default_factory=set)
    longest_silence: int = 0
    last_silence: int = 0
    # The rest are of the accepted periods.
    clipped_samples: int = 0
    jumps: int = 0
    slip_samples: int | None = None
    signal: float = 0.0
    tap_noise: float = 0.0
    outside_power: float = 0.0

    @property
    def periods(self) -> int:
        return self.reasons.total()

    def add(self, rows: np.ndarray) -> None:
        for code, count in zip(*np.unique(rows["reason"], return_counts=True), strict=True):
            self.reasons[Reason(code)] += int(count)
            self.antennas[Reason(code)] |= set(rows["antenna"][rows["reason"] == code]) - {0}
        self.snapshots |= {int(rows["snapshot"][0]), int(rows["snapshot"][-1])}
        silent = (rows["reason"] == Reason.SILENCE) | (rows["reason"] == Reason.NO_SIGNAL)
        heard = np.r_[-1 - self.last_silence, np.flatnonzero(~silent)]
        self.longest_silence = int(np.max(np.diff(heard) - 1, initial=self.longest_silence))
        self.last_silence = len(rows) - 1 - int(heard[-1])
        kept = rows[rows["reason"] == Reason.ACCEPTED]
        if len(kept):
            slips = kept["slip_samples"]
            before = slips[0] if self.slip_samples is None else self.slip_samples
            self.jumps += np.count_nonzero(np.diff(slips, prepend=before))
            self.slip_samples = int(slips[-1])
            self.clipped_samples += int(kept["clipped_samples"].sum())
            self.signal += float(kept["signal"].sum(dtype=float))
            self.tap_noise += float(kept["tap_noise"].sum(dtype=float))
            self.outside_power += float(kept["outside_power"].sum(dtype=float))


def tally(rows: np.ndarray) -> Tally:
    counted = Tally()
    for block in row_blocks(rows):
        counted.add(block)
    return counted


def period_warnings(rows: np.ndarray, planned_periods: int | None = None) -> list[ResultWarning]:
    """One warning for each reason that a whole run's periods were left out, and for other faults.

    With `planned_periods`, losses that retaken snapshots have made up call for no redo.
    """
    if not len(rows):
        text = "the recording holds no whole code period; record for longer"
        return [ResultWarning("too_short", text, redo=True)]
    counted = tally(rows)
    found = reason_warnings(counted, planned_periods)
    if stopped := _stopped_warning(counted, planned_periods):
        # The silence has a better explanation than bursts.
        found = [stopped, *(each for each in found if each.code != "silence")]
    if counted.clipped_samples:
        text = (
            f"light clipping: {counted.clipped_samples} values at the rail, too few to matter; "
            "lower the gain"
        )
        found.append(ResultWarning("light_clipping", text))
    if counted.jumps:
        text = (
            f"lost or repeated samples: the stream jumped {counted.jumps} time(s), and was "
            "realigned"
        )
        found.append(ResultWarning("realigned", text))
    if echo := echo_warning(counted):
        found.append(echo)
    return found


def echo_warning(counted: Tally) -> ResultWarning | None:
    """Says so if the taps just outside the delay window hold more than noise."""
    outside = counted.outside_power / (counted.signal + 1e-300)
    # Noise in the guard taps averages out with the root of their number.
    if outside <= 1e-3 or counted.outside_power <= 40 * counted.tap_noise:
        return None
    text = (
        f"echoes beyond the delay window hold {100 * outside:.2g} % as much energy as it "
        "does; replay with a larger --window-taps to include them"
    )
    return ResultWarning("window_too_short", text)


def reason_warnings(counted: Tally, planned_periods: int | None = None) -> list[ResultWarning]:
    """One warning for each reason that periods were left out, of a run or any part of one."""
    kept = counted.reasons[Reason.ACCEPTED]
    expected = planned_periods or counted.periods - counted.reasons[Reason.SILENCE]
    short = _too_few(kept, expected)
    found = []
    for reason, count in sorted(counted.reasons.items(), key=lambda pair: pair[::-1], reverse=True):
        if reason == Reason.ACCEPTED:
            continue
        cause, cure = EXPLANATIONS[reason]
        antennas = sorted(counted.antennas[reason])
        which = f" (antenna {', '.join(map(str, antennas))})" if antennas else ""
        text = f"{cause}{which}: {count} of {counted.periods} periods left out; {cure}"
        found.append(ResultWarning(reason.name.lower(), text, short or reason == Reason.CLIPPED))
    if short and not found:
        text = f"only {kept} of {expected} planned periods were recorded"
        found.append(ResultWarning("incomplete", text, redo=True))
    return found


def _too_few(kept: int, expected: int) -> bool:
    return kept < max((1 - _REDO_SHARE) * expected, 1)


def _stopped_warning(counted: Tally, planned_periods: int | None) -> ResultWarning | None:
    """A silence that never ends, and is far longer than any between bursts."""
    kept, lost = counted.reasons[Reason.ACCEPTED], counted.last_silence
    if not kept or lost <= 2 * counted.longest_silence + 1 or not counted.reasons[Reason.SILENCE]:
        return None
    heard = counted.periods - lost
    if heard <= _LONE_BURST_PERIODS and len(counted.snapshots) == 1 and not planned_periods:
        return None
    text = (
        f"the signal stopped after {heard} of {counted.periods} periods and never came back; "
        "check the transmitter, its power supply and its cables"
    )
    redo = _too_few(kept, planned_periods) if planned_periods else _too_few(heard, counted.periods)
    return ResultWarning("transmitter_stopped", text, redo)


def chain_summary(rows: np.ndarray) -> dict[str, Any]:
    """Counts of periods, and each chain's level (dBFS) and SNR per chip (dB); None if unknown."""
    chains = rows.dtype["level"].shape[0]
    level, measured, clipped = np.zeros(chains), 0, 0
    # Signal and noise (2, chains) of the periods with a fit, and of those accepted among them.
    fitted, accepted = np.zeros((2, 2, chains))
    reasons = np.zeros(max(Reason) + 1, int)
    for block in row_blocks(rows):
        reasons += np.bincount(block["reason"], minlength=len(reasons))
        clipped += int(block["clipped_samples"].sum())
        finite = block[np.isfinite(block["level"] + block["signal"] + block["noise"]).all(axis=1)]
        level += finite["level"].sum(axis=0, dtype=float)
        measured += len(finite)
        with_fit = finite[finite["noise"].any(axis=1)]
        for sums, part in ((fitted, with_fit), (accepted, with_fit[with_fit["reason"] == 0])):
            sums += [part[name].sum(axis=0, dtype=float) for name in ("signal", "noise")]
    signal, noise = accepted if accepted.any() else fitted
    with np.errstate(all="ignore"):
        level_dbfs, snr_db = 10 * np.log10([level / measured, signal / noise])
    return {
        "periods": len(rows),
        "left_out": {Reason(c).name.lower(): int(n) for c, n in enumerate(reasons) if c and n},
        "clipped_samples": clipped,
        "level_dbfs": [float(v) if np.isfinite(v) else None for v in level_dbfs],
        "snr_db": [float(v) if np.isfinite(v) else None for v in snr_db],
    }


def imbalance_warning(link_profiles: np.ndarray) -> ResultWarning | None:
    """An antenna far weaker than the rest is more often a loose cable than the channel."""
    for side, axes in (("receive", (1, 2)), ("transmit", (0, 2))):
        power = link_profiles.sum(axis=axes)
        if power.min() < 0.01 * power.max():
            below_db = 10 * np.log10(power.max() / max(power.min(), 1e-30 * power.max()))
            return ResultWarning(
                "weak_antenna",
                f"{side} antenna {power.argmin() + 1} is {below_db:.0f} dB weaker than the "
                "strongest and may be dead; check its cable",
                redo=True,
            )
    return None
