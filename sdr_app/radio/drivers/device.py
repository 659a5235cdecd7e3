"""What every radio offers, whichever driver is behind it."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

from sdr_app.errors import SounderError, StuckError
from sdr_app.radio.profiles import RadioChoice, Role
from sdr_app.records.header import Position, new_token
from sdr_app.waveforms.waveform import Waveform

# Digital tuning moves in steps of up to 12 Hz.
_TUNING_TOLERANCE_HZ = 100.0
_START_TIMEOUT_S = 10.0


@contextmanager
def driver_errors(doing: str) -> Iterator[None]:
    """Drivers raise RuntimeError and its kin for anything from a typo to a pulled cable."""
    try:
        yield
    except SounderError:
        raise
    except (RuntimeError, ValueError, LookupError) as error:
        cause = " ".join(str(error).split())
        # UHD does not even list a radio that another process has claimed.
        if "claim" in cause or "No devices found" in cause:
            cause += (
                ". Only one program can use a radio at a time: to send and receive on one, stop "
                "`sounder tx` and use `sounder rx --transmit`. If nothing else is using it,"
            )
        else:
            cause += ";"
        raise SounderError(
            f"the radio failed while {doing}: {cause} check its power, cable, address and "
            "profile, and run `sounder doctor`"
        ) from None


def start_streaming(graph: Any) -> None:
    """Start a flowgraph that has a radio in it.

    If the driver cannot make its stream, GNU Radio logs that and then waits for ever.
    """
    starter = threading.Thread(target=graph.start, daemon=True)
    starter.start()
    starter.join(_START_TIMEOUT_S)
    if starter.is_alive():
        raise StuckError(
            "the radio could not open its stream, for the reason shown above; check that no other "
            "program is using it, and run `sounder doctor`"
        )


def check_rate(actual_hz: float, wanted_hz: float) -> None:
    """Radios round a rate with at most a warning, and then no period has whole samples."""
    if abs(actual_hz / wanted_hz - 1) > 1e-7:
        raise SounderError(
            f"the radio rounded the sample rate from {wanted_hz / 1e6:g} to {actual_hz / 1e6:.7g} "
            "MS/s; choose its master clock divided by a whole number, and check master_clock_hz"
        )


def check_tuning(actual_hz: float, wanted_hz: float) -> None:
    if abs(actual_hz - wanted_hz) > _TUNING_TOLERANCE_HZ:
        raise SounderError(
            f"the radio tuned to {actual_hz / 1e6:.6f} MHz, not {wanted_hz / 1e6:g} MHz; check "
            "that the carrier and lo_offset_hz are within its range"
        )


def check_full_scale(waveform: Waveform) -> None:
    """Refuse to send a waveform that the radio would clip."""
    peak = max(abs(waveform.period.real).max(), abs(waveform.period.imag).max())
    if peak > 1:
        raise SounderError(
            f"the waveform's peaks exceed full scale, by a factor of {peak:.2f}, and would "
            "splatter; lower waveform.amplitude"
        )


class Radio(ABC):
    """The sending or the receiving end of an open, tuned radio.

    Attributes:
        block: its GNU Radio source or sink.
        facts: what is recorded with each location. `session` differs at every opening.
        is_both_ends: the same device also works in the other direction.
        air: a virtual radio's folder; None for a real radio.
        centre_hz: the frequency that lies at 0 Hz in the samples.
        reports_overflows: False if samples can go missing without a new timestamp.
    """

    block: Any
    reports_overflows = True

    def __init__(self, choice: RadioChoice, role: Role, waveform: Waveform, channels: int) -> None:
        self.profile, self.role = choice.profile, role
        self.waveform, self.channels = waveform, channels
        self.gain_db = 0.0
        self.is_both_ends, self.air = choice.is_both_ends, choice.air
        self.centre_hz = waveform.carrier_hz - (choice.tuning_offset_hz if role == "rx" else 0.0)
        self.facts: dict[str, Any] = {
            "description": self.profile.description,
            "reference": self.profile.reference,
            "phase_repeatable": self.profile.phase_repeatable,
            "session": new_token(),
            "virtual": choice.air is not None,
            "serials": [],
            "is_both_ends": choice.is_both_ends,
        }

    @property
    def has_one_clock(self) -> bool:
        """Whether one time register starts both streams, whatever reference it follows."""
        return self.is_both_ends and self.profile.driver == "uhd" and self.profile.boards == 1

    @property
    def shares_time(self) -> bool:
        """Whether the transmitter runs on this radio's time, so that delays are absolute."""
        return self.profile.keeps_utc or self.has_one_clock

    @property
    def delay_uncertainty_s(self) -> float | None:
        """How far an absolute delay may be off."""
        return 0.0 if self.has_one_clock else self.profile.delay_uncertainty_s

    def set_gain(self, gain_db: float) -> None:
        """Give every chain this gain, or the nearest it has; `gain_db` is then what was set."""
        low, high = self.profile.port(self.role).gain_range_db
        with driver_errors("setting the gain"):
            self.gain_db = self._set_gain(min(max(gain_db, low), high))

    @abstractmethod
    def _set_gain(self, gain_db: float) -> float: ...

    @abstractmethod
    def lock_state(self) -> tuple[str, bool | None]:
        """A few words on the reference, and whether it holds; None if there is none."""

    def position(self) -> Position | None:
        return None

    def write_gpio(self, value: int, mask: int, at_s: Fraction) -> None:
        """Queue a write to the pins in `mask`, for the radio's time `at_s`."""
        raise SounderError("this radio has no timed GPIO; use a USRP")

    def now_s(self) -> Fraction:
        """The radio's time, or 0 if it cannot be asked."""
        return Fraction(0)

    @abstractmethod
    def schedule_start(self, lead_s: float) -> None:
        """Make the next start fall on a code period boundary, at least `lead_s` from now."""
