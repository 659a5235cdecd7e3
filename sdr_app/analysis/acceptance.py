"""Turning the receiver's record of every period into words for the user."""

from typing import Any

import numpy as np

from sdr_app.records.periods import EXPLANATIONS, Reason
from sdr_app.records.warnings import ResultWarning

_REDO_SHARE = 0.25


def period_warnings(rows: np.ndarray, planned_periods: int | None = None) -> list[ResultWarning]:
    """One warning for each reason that periods were left out, and for other sample faults.

    With `planned_periods`, losses that retaken snapshots have made up call for no redo.
    """
    if not len(rows):
        return [
            ResultWarning(
                "too_short", "the recording holds no whole code period; record for longer", True
            )
        ]
    kept = rows[rows["reason"] == Reason.ACCEPTED]
    expected = planned_periods or np.sum(rows["reason"] != Reason.SILENCE)
    short = len(kept) < max((1 - _REDO_SHARE) * expected, 1)
    found = []
    codes, counts = np.unique(rows["reason"], return_counts=True)
    for count, code in sorted(zip(counts, codes, strict=True), reverse=True):
        if code == Reason.ACCEPTED:
            continue
        cause, cure = EXPLANATIONS[Reason(code)]
        antennas = set(rows["antenna"][rows["reason"] == code]) - {0}
        which = f" (antenna {', '.join(map(str, sorted(antennas)))})" if antennas else ""
        text = f"{cause}{which}: {count} of {len(rows)} periods left out; {cure}"
        found.append(
            ResultWarning(Reason(code).name.lower(), text, short or code == Reason.CLIPPED)
        )
    if short and not found:
        found.append(
            ResultWarning(
                "incomplete", f"only {len(kept)} of {expected} planned periods were recorded", True
            )
        )
    if clipped := int(kept["clipped_samples"].sum()):
        text = f"light clipping: {clipped} values at the rail, too few to matter; lower the gain"
        found.append(ResultWarning("light_clipping", text))
    if jumps := np.count_nonzero(np.diff(kept["slip_samples"])):
        text = f"lost or repeated samples: the stream jumped {jumps} time(s), and was realigned"
        found.append(ResultWarning("realigned", text))
    # Noise in the guard taps averages out with the root of their number.
    doubt = 40 * kept["tap_noise"].sum(axis=1).mean() if len(kept) else 0.0
    outside = kept["outside_power"].sum() / (kept["signal"].sum() + 1e-300)
    if outside > 1e-3 and kept["outside_power"].mean() > doubt:
        text = (
            f"echoes beyond the delay window hold {100 * outside:.2g} % as much energy as it "
            "does; replay with a larger --window-taps to include them"
        )
        found.append(ResultWarning("window_too_short", text))
    return found


def chain_summary(rows: np.ndarray) -> dict[str, Any]:
    """Counts of periods, and each chain's level (dBFS) and SNR per chip (dB); None if unknown."""
    finite = rows[np.isfinite(rows["level"] + rows["signal"] + rows["noise"]).all(axis=1)]
    fitted = finite[finite["noise"].any(axis=1)]
    accepted = fitted[fitted["reason"] == Reason.ACCEPTED]
    fitted = accepted if len(accepted) else fitted
    with np.errstate(all="ignore"):
        level = 10 * np.log10(finite["level"].sum(axis=0, dtype=float) / len(finite))
        snr = 10 * np.log10(fitted["signal"].sum(axis=0, dtype=float) / fitted["noise"].sum(axis=0))
    codes, counts = np.unique(rows["reason"], return_counts=True)
    return {
        "periods": len(rows),
        "left_out": {
            Reason(c).name.lower(): int(n) for c, n in zip(codes, counts, strict=True) if c
        },
        "clipped_samples": int(rows["clipped_samples"].sum()),
        "level_dbfs": [float(v) if np.isfinite(v) else None for v in level],
        "snr_db": [float(v) if np.isfinite(v) else None for v in snr],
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
