"""The segment of a route that is being measured, for the live page."""

from typing import Any

import numpy as np

from sdr_app.analysis.acceptance import Tally, echo_warning
from sdr_app.config.segment_length import SegmentLength
from sdr_app.metrics.delay import mean_and_spread, summed_power
from sdr_app.records.header import Header
from sdr_app.records.periods import Batch, Reason

# The track arrives when the run ends, so segments by distance cannot be known until then.
_DEFAULT_LENGTH_S = 1.0
# As for a stored location, a delay spread needs this much of the profile above the noise.
_LEAST_RANGE = 10.0


class LiveSegment:
    """Sums over the latest segment. The stored analysis replaces them when the run ends.

    Attributes:
        run_start_s: the time of the run's first period, from which segments are counted.
    """

    def __init__(self, header: Header) -> None:
        config = header.settings
        length = SegmentLength.parse(config.analysis.segment) if config.analysis.segment else None
        self._is_asked = length is not None
        self._length_s = length.value if length and length.unit == "s" else _DEFAULT_LENGTH_S
        self._spacing_s = 1 / config.waveform.chip_rate_hz
        self._threshold = 10 ** (-config.analysis.threshold_db / 10)
        self._calibrated = header.calibration is not None
        self.run_start_s: float | None = None
        self._begin(0)

    def _begin(self, number: int) -> None:
        self._number, self._tally = number, Tally()
        self._begin_profile(np.inf)

    def _begin_profile(self, first_delay_s: float) -> None:
        self._first_delay_s, self._tensors, self._noise = first_delay_s, 0, 0.0
        self._power: Any = 0.0

    def add(self, batch: Batch) -> None:
        rows = batch.rows
        if self.run_start_s is None:
            self.run_start_s = float(rows["time_s"][0])
        numbers = np.floor((rows["time_s"] - self.run_start_s) / self._length_s + 1e-7)
        if numbers[-1] != self._number:
            self._begin(int(numbers[-1]))
        inside = numbers == self._number
        self._tally.add(rows if inside.all() else rows[inside])
        kept = inside & batch.accepted
        if not kept.any():
            return
        # Profiles in different windows cannot be added, so a window that moves starts a new one.
        latest_s, near_s = float(rows["first_delay_s"][kept][-1]), self._spacing_s / 2
        resized = self._tensors and len(self._power) != batch.taps.shape[3]
        if resized or abs(latest_s - self._first_delay_s) > near_s:
            self._begin_profile(latest_s)
        kept &= np.abs(rows["first_delay_s"] - self._first_delay_s) <= near_s
        tensors = batch.taps if kept.all() else batch.taps[kept]
        self._power = self._power + summed_power(tensors).mean(axis=(0, 1))
        self._noise += float(rows["tap_noise"][kept].mean(axis=1).sum(dtype=float))
        self._tensors += len(tensors)

    def figures(self) -> dict[str, Any] | None:
        """JSON values; None while an unsegmented run is still too short to be a route."""
        if not self._is_asked and not self._number:
            return None
        gain_db = rms_delay_s = None
        if self._tensors:
            profile, noise = self._power / self._tensors, self._noise / self._tensors
            gain_db = float(10 * np.log10(max(np.sum(profile - noise), 1e-3 * profile.sum())))
            rms_delay_s = self._rms_delay_s(profile, noise)
        return {
            "number": self._number,
            "start_s": round(self._number * self._length_s, 9),
            "length_s": self._length_s,
            "tensors": self._tally.reasons[Reason.ACCEPTED],
            "gain_db": gain_db,
            "calibrated": self._calibrated,
            "rms_delay_s": rms_delay_s,
        }

    def _rms_delay_s(self, profile: np.ndarray, noise: float) -> float | None:
        if profile.max() < _LEAST_RANGE * 4 * noise or echo_warning(self._tally):
            return None
        counted = profile >= max(profile.max() * self._threshold, 4 * noise)
        spread = mean_and_spread(np.where(counted, profile - noise, 0), np.arange(len(profile)))[1]
        # The pulse alone can spread one path by half a tap.
        return float(spread * self._spacing_s) if spread >= 0.5 else None
