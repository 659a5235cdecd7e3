"""Whether a switched array's delays count from the transmitter's antenna, and what they are."""

from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.switched.clocks import ClockEstimate
from sdr_app.sounding.switched.solver import ScanWindow
from sdr_app.sounding.switched.thresholds import EARLIEST_S, LOCKED_OFFSET
from sdr_app.waveforms.switching import duration_text
from sdr_app.waveforms.waveform import Waveform


class DelayReference:
    """Delays are `absolute` until a scan shows that the two ends cannot be sharing time.

    Args:
        system_delay_s: the radios' own delay, if a calibration knows it.
        max_delay_s: the longest link that is believable.
    """

    def __init__(
        self,
        waveform: Waveform,
        window: ScanWindow,
        absolute: bool,
        system_delay_s: float,
        max_delay_s: float,
    ) -> None:
        self._waveform, self.absolute = waveform, absolute
        self._precursor_s = window.precursor / waveform.chip_rate_hz
        self._system_delay_s, self._max_delay_s = system_delay_s, max_delay_s
        self._period_s = float(waveform.period_s)
        self._doubts: list[str] = []
        self._first_s: float | None = None

    def check(self, clocks: ClockEstimate, origin_chips: float) -> None:
        """Test the claim of shared time against a sound scan."""
        if not self.absolute:
            return
        offset_hz, arrival_s = clocks.offsets_hz[0], self._arrival_s(origin_chips)
        limit_hz = LOCKED_OFFSET * self._waveform.carrier_hz + 6 * clocks.covariance[0, 0] ** 0.5
        if abs(offset_hz) > limit_hz:
            self._doubts.append(
                f"the carriers are {offset_hz:.0f} Hz apart, so the two ends do not share a "
                "reference and delays are relative; check the transmitter's lock"
            )
        elif arrival_s > self._max_delay_s:
            self._doubts.append(
                f"the signal arrives {arrival_s * 1e6:.1f} us after it was sent, so the ends do "
                "not share time, delays are relative and the ports may be mixed up; restart both "
                "ends, or raise receiver.max_delay_s for a link this long"
            )
        self.absolute = not self._doubts

    def first_delay_s(self, origin_chips: float) -> float:
        """The delay of the first tap of a window at `origin_chips`."""
        if not self.absolute:
            # Where the claim fell during the location, the earlier tensors' axis is kept.
            return -self._precursor_s if self._first_s is None else self._first_s
        delay_s = self._arrival_s(origin_chips) - self._precursor_s
        if self._first_s is not None:
            delay_s += round((self._first_s - delay_s) / self._period_s) * self._period_s
        self._first_s = delay_s
        return delay_s

    def _arrival_s(self, origin_chips: float) -> float:
        earliest_s = min(EARLIEST_S, self._period_s / 16)
        origin_s = origin_chips / self._waveform.chip_rate_hz - self._system_delay_s
        return (origin_s + self._precursor_s + earliest_s) % self._period_s - earliest_s

    def warnings(self) -> list[ResultWarning]:
        found = [ResultWarning("timing", text, redo=True) for text in self._doubts]
        if self.absolute and self._first_s is not None and self._period_s < self._max_delay_s:
            period = duration_text(self._period_s)
            text = (
                f"the waveform repeats every {period}, so delays may be short by a multiple of "
                f'that; if the link is shorter, set max_delay_s = "{period}" under [receiver]'
            )
            found.append(ResultWarning("delay_ambiguous", text))
        return found
