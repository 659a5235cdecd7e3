"""Where in time the next period is, and where the delay window should lie in it."""

from fractions import Fraction

from sdr_app.config.schema import exact
from sdr_app.records.chunk import Chunk
from sdr_app.sounding import thresholds
from sdr_app.waveforms.waveform import Waveform


class Timeline:
    """Exact time of the next unread sample, and the window's delay carried forward to it.

    Attributes:
        delay_chips: the window's start, counted from the start of the code.
        is_exact: no samples can have gone uncounted since the window was last placed.
        gap_is_known: at least roughly.
        follows_on: the samples have been unbroken since then.
        slipped_chips: how far slips have moved the window within this stretch; None if none
            was seen. It is 0 for a slip of unknown length.
        likely_shifts_chips: after a stretch that slipped, where the window should be if the new
            timestamp shares the error, and if it does not. Otherwise empty.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._waveform = waveform
        self.sample_s = 1 / exact(waveform.sample_rate_hz)
        self.now_s = Fraction(0)
        self.delay_chips = 0.0
        self._placed_s = Fraction(0)
        self.is_exact = self.gap_is_known = self.follows_on = True
        self.slipped_chips: float | None = None
        self.likely_shifts_chips: list[float] = []

    def start_stretch(self, chunk: Chunk, unread_samples: int) -> None:
        """Jump to the start of a chunk that does not follow the last one."""
        if chunk.time_s is None and unread_samples:
            # The gap is unknown, but no two samples may be given the same time.
            self.advance(self._waveform.samples)
        self.gap_is_known = chunk.time_s is not None
        self.is_exact = self.gap_is_known and chunk.exact_time
        self.follows_on = False
        if self.is_exact and self.slipped_chips is not None:
            self.likely_shifts_chips = [0.0, self.wrapped(-self.slipped_chips)]
        self.slipped_chips = None
        if chunk.time_s is not None and chunk.exact_time:
            self.now_s = chunk.time_s
        elif chunk.time_s is not None:
            # Rough times are rounded to whole samples, which keeps the sampling phase.
            self.advance(round((chunk.time_s - self.now_s) / self.sample_s))

    def note_slip(self, chips: float = 0.0) -> None:
        self.slipped_chips = (self.slipped_chips or 0.0) + chips

    def move(self, chips: float, drift_chips_per_period: float) -> None:
        """The window lies `chips` later than predicted."""
        self.set_origin(self.origin_chips(drift_chips_per_period) + chips)
        self.likely_shifts_chips = [self.wrapped(at - chips) for at in self.likely_shifts_chips]

    def settle(self) -> None:
        """A sound period has confirmed where the window lies."""
        self.is_exact = self.gap_is_known = self.follows_on = True
        self.likely_shifts_chips = []

    def advance(self, samples: int) -> None:
        self.now_s += samples * self.sample_s

    @property
    def periods_since_placed(self) -> float:
        return float((self.now_s - self._placed_s) / self._waveform.period_s)

    def origin_chips(self, drift_chips_per_period: float) -> float:
        """The predicted lag of the window in a period that starts now."""
        delay_chips = self.delay_chips + drift_chips_per_period * self.periods_since_placed
        return delay_chips - self._code_phase_chips(self.now_s)

    def set_origin(self, origin_chips: float, samples_ahead: int = 0) -> None:
        """The window lies at `origin_chips` in the period that starts `samples_ahead` from now."""
        self._placed_s = self.now_s + samples_ahead * self.sample_s
        self.delay_chips = self.wrapped(origin_chips + self._code_phase_chips(self._placed_s))

    def wrapped(self, chips: float) -> float:
        """`chips` as the equivalent lag nearest zero."""
        half = self._waveform.chips / 2
        return (chips + half) % self._waveform.chips - half

    def _code_phase_chips(self, time_s: Fraction) -> float:
        return float(time_s / self._waveform.period_s % 1) * self._waveform.chips


def timing_doubt(
    waveform: Waveform, offset_hz: float, arrival_chips: float, max_delay_s: float
) -> str | None:
    """Why two ends that claim to share time cannot be doing so; None if they may be."""
    if abs(offset_hz) > thresholds.LOCKED_OFFSET_PPM * 1e-6 * waveform.carrier_hz:
        return (
            f"the carriers are {offset_hz:.0f} Hz apart, so the two ends do not share a reference "
            "and delays are relative; check the transmitter's GPS lock"
        )
    period_s = float(waveform.period_s)
    arrival_s = arrival_chips / waveform.chip_rate_hz

    def plausible(clock_error_s: int) -> bool:
        earliest_s = thresholds.EARLIEST_ARRIVAL_S
        return (arrival_s + clock_error_s - earliest_s) % period_s <= max_delay_s - earliest_s

    if plausible(0):
        return None
    # A second is not a whole number of periods, so a wrong second shows as a wrong delay.
    seconds = next((abs(error) for error in (1, -1, 2, -2) if plausible(error)), None)
    cause = f"one end's time is off by {seconds} s" if seconds else "the ends do not share time"
    return (
        f"the signal arrives {arrival_s * 1e6:.1f} us after it was sent, so {cause} and delays "
        "are relative; restart both ends, or raise receiver.max_delay_s for a link this long"
    )
