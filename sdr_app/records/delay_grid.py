"""Where a location's taps lie in delay."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sdr_app.records.columns import mapped
from sdr_app.records.header import Header


@dataclass(frozen=True)
class DelayGrid:
    """Tap d of accepted tensor n lies at `delays_s[d] + origins_s[n]`.

    The window follows a path that grows or shrinks, so each tensor has its own origin. The first
    one's is zero.
    """

    delays_s: np.ndarray
    origins_s: np.ndarray

    @classmethod
    def of(cls, header: Header, accepted: Any) -> "DelayGrid":
        """From the rows of the `accepted` periods: an array, or a `PeriodTable`."""
        first_s = accepted[0]["first_delay_s"] if len(accepted) else 0.0
        steps_s = np.arange(header.shape[2]) / header.settings.waveform.chip_rate_hz
        return cls(
            first_s + steps_s, mapped(lambda rows: rows["first_delay_s"] - first_s, accepted)
        )
