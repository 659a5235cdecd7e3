"""Reading a USRP's sensors. It works on gr-uhd's blocks and on pyuhd alike."""

import re
from functools import reduce
from typing import Any

from sdr_app.records.header import Position

# Some X410 firmware before UHD 4.5 uses the second name.
_GPS_LOCK_NAMES = ("gps_locked", "gps_lock")
# Named one by one, because other sensors give away the position: even a list of satellites does.
_HEALTH_NAMES = re.compile(
    r"(ref|mimo|gps)_(locked|lock|phase_lock|stable|enabled|warmup|alarm)|(temp|fan)\w*"
)


def _flag(device: Any, board: int, names: tuple[str, ...]) -> bool | None:
    present = device.get_mboard_sensor_names(board)
    name = next((name for name in names if name in present), None)
    # bool(sensor) is true even when it says "unlocked".
    return None if name is None else bool(device.get_mboard_sensor(name, board).to_bool())


def reference_locked(device: Any, board: int) -> bool | None:
    """Whether the board's clock follows its 10 MHz reference; None if it cannot tell."""
    return _flag(device, board, ("ref_locked",))


def reference_was_steady(device: Any, board: int) -> bool | None:
    """Whether the lock has held since this was last asked. An X410 tells, from UHD 4.10 on."""
    return _flag(device, board, ("ref_stable",))


def gps_locked(device: Any) -> bool | None:
    """Whether the first board's GPS has a fix; None if it has no GPS."""
    return _flag(device, 0, _GPS_LOCK_NAMES)


def health(device: Any, boards: int) -> dict[str, dict[str, str]]:
    """Each board's locks, temperatures and fans, through pyuhd. None tells where it is."""

    def reading(name: str, board: int) -> str:
        try:
            sensor = device.get_mboard_sensor(name, board)
            return f"{sensor.value} ({sensor.unit})"
        except (RuntimeError, ValueError, LookupError):
            return "no answer"

    return {
        f"board {board + 1}": {
            name: reading(name, board)
            for name in device.get_mboard_sensor_names(board)
            if _HEALTH_NAMES.fullmatch(name)
        }
        for board in range(boards)
    }


def gps_position(device: Any) -> Position | None:
    # Without a fix this sensor can block for seconds, and it holds up all of Python meanwhile.
    if not gps_locked(device) or "gps_gpgga" not in device.get_mboard_sensor_names(0):
        return None
    # gr-uhd's sensors have no `.value`.
    return parse_gga(str(device.get_mboard_sensor("gps_gpgga", 0)))


def parse_gga(text: str) -> Position | None:
    """The position in an NMEA GGA sentence, or None without a fix or with a wrong checksum."""
    match = re.search(r"\$(G.GGA,[^*]*)(?:\*([0-9A-Fa-f]{2}))?", text)
    if not match or (match[2] and int(match[2], 16) != reduce(int.__xor__, map(ord, match[1]))):
        return None
    fields = match[1].split(",")
    try:
        if int(fields[6]) == 0:
            return None
        degrees = []
        for value, side in (fields[2:4], fields[4:6]):
            whole, minutes = divmod(float(value), 100)
            degrees.append((whole + minutes / 60) * (-1 if side in ("S", "W") else 1))
        altitude_m = float(fields[9]) if fields[9] else None
        return Position(latitude_deg=degrees[0], longitude_deg=degrees[1], altitude_m=altitude_m)
    except (ValueError, IndexError):
        return None
