"""What acquisition hands to tracking."""

from dataclasses import dataclass

from sdr_app.sounding.estimation.period_fit import Fit
from sdr_app.sounding.estimation.window import Window


@dataclass(frozen=True)
class Lock:
    """Where and how the signal sits in one period.

    Attributes:
        origin_chips: lag of the window's first guard tap, from the period's first sample.
        echoes: offsets in chips of further windows, for echoes that the tensors do not hold.
        lost_echo_chips: the lag after `origin_chips` of the strongest such echo, if it counts.
        start: the period's first sample, among those that were searched.
        carrier_is_ambiguous: other carrier offsets fit as well, at other delays.
    """

    window: Window
    origin_chips: float
    fit: Fit
    echoes: tuple[int, ...] = ()
    lost_echo_chips: int | None = None
    start: int = 0
    carrier_is_ambiguous: bool = False
