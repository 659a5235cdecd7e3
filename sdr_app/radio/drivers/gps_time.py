"""Locking a USRP to its reference and setting its clock to UTC on the pulse per second (PPS)."""

import logging
import time
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from sdr_app.errors import SounderError
from sdr_app.radio.drivers import sensors
from sdr_app.radio.profiles import Profile

log = logging.getLogger(__name__)

_REFERENCE_TIMEOUT_S = 30.0
_PROGRESS_EVERY_S = 5.0
_ATTEMPTS = 3
# The GPS names each second a little after its pulse.
_AFTER_EDGE_S = 0.2


def seconds_of(time_spec: Any) -> Fraction:
    """A UHD time, exactly. Equal time specs compare unequal in Python, so compare these."""
    return time_spec.get_full_secs() + Fraction(round(time_spec.get_frac_secs() * 1e12), 10**12)


def _wait(is_ready: Callable[[], bool], timeout_s: float, what: str, cure: str) -> None:
    start_s, shown_s = time.monotonic(), -_PROGRESS_EVERY_S
    while not is_ready():
        waited_s = time.monotonic() - start_s
        if waited_s > timeout_s:
            raise SounderError(f"no {what} after {timeout_s:g} s; {cure}")
        if waited_s - shown_s >= _PROGRESS_EVERY_S:
            shown_s = waited_s
            log.info("waiting for %s: %.0f of %g s", what, waited_s, timeout_s)
        time.sleep(0.1)


def select_reference(device: Any, profile: Profile) -> None:
    """Give every board the profile's clock and time source, unless it was opened with them."""
    is_b200 = profile.device_type == "b200"
    if is_b200 and profile.reference == "external" and sensors.gps_locked(device) is not None:
        raise SounderError(
            "a B210 with a GPSDO fitted cannot take an external 10 MHz; use --reference gpsdo, or "
            "take the module off the board"
        )
    for board in range(profile.boards):
        # On an X310, even setting the source it has already puts the DACs out of step.
        if device.get_clock_source(board) != profile.reference:
            device.set_clock_source(profile.reference, board)
        # An N210 has no "internal" time source, and a free-running radio needs none.
        if profile.keeps_utc and device.get_time_source(board) != profile.reference:
            device.set_time_source(profile.reference, board)


def wait_for_lock(device: Any, boards: int, use_gps: bool, timeout_s: float) -> None:
    """Wait until every board follows the reference and, with `use_gps`, the GPS has a fix."""
    for board in range(boards):
        _wait(
            lambda board=board: sensors.reference_locked(device, board) is not False,  # type: ignore[misc]
            timeout_s if use_gps else min(timeout_s, _REFERENCE_TIMEOUT_S),
            f"10 MHz reference lock on board {board + 1}",
            "check the GPSDO" if use_gps else "check the cable to REF IN and the reference's level",
        )
    if use_gps:
        if sensors.gps_locked(device) is None:
            raise SounderError("this radio has no GPSDO; use --reference external or internal")
        _wait(
            lambda: bool(sensors.gps_locked(device)),
            timeout_s,
            "GPS lock",
            "give the GPS antenna a clear sky and raise --lock-timeout (a cold start takes "
            "minutes), or use --reference internal for relative delays",
        )


def wait_for_pps(device: Any, board: int = 0) -> None:
    """Return just after the board's next pulse."""
    before, deadline_s = seconds_of(device.get_time_last_pps(board)), time.monotonic() + 2.2
    while seconds_of(device.get_time_last_pps(board)) == before:
        if time.monotonic() > deadline_s:
            raise SounderError(
                f"no PPS reaches board {board + 1}; check the cable to PPS IN, or the GPSDO"
            )
        time.sleep(0.005)


def set_utc(
    device: Any, boards: int, use_gps: bool, time_spec: Callable[[int, float], Any]
) -> None:
    """Set every board to UTC, and verify it. Without GPS, the host's clock names the second."""

    def second_of_next_pulse() -> int:
        wait_for_pps(device)
        host_s = time.time()
        time.sleep(_AFTER_EDGE_S)
        if use_gps:
            # This may block into the following second, and then names that one.
            return int(device.get_mboard_sensor("gps_time", 0).to_int())
        if abs(host_s - round(host_s)) > 0.3:
            log.warning("this computer's clock is far from the PPS; set it by NTP or GPS")
        return round(host_s)

    for _ in range(_ATTEMPTS):
        device.set_time_next_pps(time_spec(second_of_next_pulse() + 1, 0.0))
        # The pulse that latches the time passes meanwhile; N-series read-back lags by one more.
        time.sleep(1.1)
        # The sensor first: read after the time register, it could block past a pulse.
        second = second_of_next_pulse()
        errors = [seconds_of(device.get_time_last_pps(board)) - second for board in range(boards)]
        # A board latches the time a few clock ticks after the pulse.
        wrong = [board for board, error in enumerate(errors) if abs(error) > 1e-6]
        if not wrong:
            log.info("time set to UTC and verified on %d board(s)", boards)
            return
        fault = f"board {wrong[0] + 1}'s time is off by {float(errors[wrong[0]]):+.6g} s"
        log.warning("%s; setting it again", fault)
    raise SounderError(
        f"{fault} after {_ATTEMPTS} attempts; check its PPS cable, and restart the radio"
    )
