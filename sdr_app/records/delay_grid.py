"""Where a location's taps lie in delay."""

from dataclasses import dataclass

import numpy as np

from sdr_app.records.header import Header
from sdr_app.records.periods import Reason


@dataclass(frozen=True)
class DelayGrid:
    """Tap d of accepted tensor n lies at `delays_s[d] + origins_s[n]`.

    The window follows a path that grows or shrinks, so each tensor has its own origin. The first
    one's is zero.
    """

    delays_s: np.ndarray
    origins_s: np.ndarray

    @classmethod
    def of(cls, header: Header, rows: np.ndarray) -> "DelayGrid":
        starts_s = rows["first_delay_s"][rows["reason"] == Reason.ACCEPTED]
        first_s = starts_s[0] if len(starts_s) else 0.0
        steps_s = np.arange(header.shape[2]) / header.settings.waveform.chip_rate_hz
        return cls(first_s + steps_s, starts_s - first_s)
