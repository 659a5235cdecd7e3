"""Where in time the next period is, and where the delay window should lie in it."""

from fractions import Fraction

from sdr_app.config import exact
from sdr_app.sounding.chunks import Chunk
from sdr_app.sounding.waveform import Waveform


class Timeline:
    """Exact time of the next unread sample, and the window's delay carried forward to it.

    Attributes:
        delay_chips: the window's start, counted from the start of the code.
        is_exact: no samples can have gone uncounted since the window was last placed.
        gap_is_known: at least roughly.
        follows_on: the samples have been unbroken since then.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._waveform = waveform
        self.sample_s = 1 / exact(waveform.sample_rate_hz)
        self.now_s = Fraction(0)
        self.delay_chips = 0.0
        self._placed_s = Fraction(0)
        self.is_exact = self.gap_is_known = self.follows_on = True

    def start_stretch(self, chunk: Chunk) -> None:
        """Jump to the start of a chunk that does not follow the last one."""
        self.gap_is_known = chunk.time_s is not None
        self.is_exact = self.gap_is_known and chunk.exact_time
        self.follows_on = False
        if chunk.time_s is not None and chunk.exact_time:
            self.now_s = chunk.time_s
        elif chunk.time_s is not None:
            # Rough times are rounded to whole samples, which keeps the sampling phase.
            self.advance(round((chunk.time_s - self.now_s) / self.sample_s))

    def advance(self, samples: int) -> None:
        self.now_s += samples * self.sample_s

    def origin_chips(self, drift_chips_per_period: float) -> float:
        """The predicted lag of the window in a period that starts now."""
        periods = float((self.now_s - self._placed_s) / self._waveform.period_s)
        delay_chips = self.delay_chips + drift_chips_per_period * periods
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
