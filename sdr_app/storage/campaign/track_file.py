"""A route as a GPS logger or a phone wrote it down: GPX, or a CSV table."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from pathlib import Path
from xml.etree import ElementTree

from sdr_app.errors import SounderError
from sdr_app.records.header import TrackPoint
from sdr_app.storage.campaign.place_text import POSITION_TITLES, number_of, position_in
from sdr_app.storage.campaign.table_file import Row, Table, parse_table, table_text
from sdr_app.text_files import read_bytes

_TITLES = {
    **POSITION_TITLES,
    "altitude": (*POSITION_TITLES["altitude"], "ele", "elevation", "elevationm"),
    "time": ("time", "timestamp", "datetime", "unixtime"),
    "utc": ("utc", "timeutc", "utctime", "timestamputc", "datetimeutc"),
    "time_s": ("times", "seconds", "ts"),
    "date": ("date", "dateutc", "utcdate"),
}
_TIME = re.compile(
    r"(\d{4})[-/](\d\d?)[-/](\d\d?)[T ]+(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?) ?(Z|UTC|[-+][\d:]+)?",
    re.I,
)
# Smaller numbers count from the start of the location, and larger ones are milliseconds.
_UNIX_S = (1e9, 1e11)


@dataclass(frozen=True)
class LoggedTrack:
    """Fixes in order of time.

    Attributes:
        is_utc: their times are Unix times. Otherwise they count from the start of a location.
    """

    points: list[TrackPoint]
    is_utc: bool


def zone_of(text: str) -> timezone:
    """From "UTC", "Z" or an offset such as "+02:00"."""
    if text.upper() in ("Z", "UTC"):
        return timezone.utc
    if not (match := re.fullmatch(r"([-+])([01]?\d)(?::?([0-5]\d))?", text)):
        raise SounderError(f"{text!r} is not a time zone; write UTC, or an offset such as +02:00")
    offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    return timezone(-offset if match[1] == "-" else offset)


def unix_time_s(text: str, zone: timezone | None) -> float:
    """A date and time, which is in `zone` unless it names its own."""
    match = _TIME.fullmatch(text.strip("' "))
    if match and not (match[7] or zone):
        raise SounderError(f"{text} names no time zone; give --time-zone, such as UTC or +02:00")
    try:
        if match:
            year, month, day, hour, minute = map(int, match.groups()[:5])
            zone = zone_of(match[7]) if match[7] else zone
            start = datetime(year, month, day, hour, minute, tzinfo=zone)
            return start.timestamp() + float(match[6].replace(",", "."))
    except ValueError:
        pass
    raise SounderError(f"the time is {text!r}; write it like 2025-06-30T14:05:09Z")


def read_track(
    path: Path, encoding: str | None = None, zone: timezone | None = None
) -> LoggedTrack:
    """The fixes of a file. `zone` is that of a table's times, where they name none."""
    table = _gpx(path) if path.suffix.lower() == ".gpx" else _csv(path, encoding)
    points = []
    for row in table.rows:
        with row.blamed():
            position = position_in(row.cells, table.decimal_mark)
            # Without a fix, a logger writes nothing or zeros.
            if position and (position.latitude_deg or position.longitude_deg):
                time_s = _time_s(row.cells, table.decimal_mark, zone)
                points.append(TrackPoint(time_s, **position.model_dump()))
    at_time = {point.time_s: point for point in reversed(points)}
    if len(at_time) < 2:
        raise SounderError(f"{path} needs fixes at two or more times; check that it is a track")
    if 2 * len(at_time) < len(set(points)):
        raise SounderError(f"{path}: most fixes share their time with another; save finer times")
    if min(at_time) < _UNIX_S[0] <= max(at_time):
        raise SounderError(f"{path} mixes dates with seconds from the start; keep to one of them")
    return LoggedTrack(sorted(at_time.values()), min(at_time) >= _UNIX_S[0])


def _time_s(cells: dict[str, str], decimal_mark: str, zone: timezone | None) -> float:
    text = cells.get("utc") or cells.get("time") or cells.get("time_s") or cells.get("date")
    if not text:
        raise SounderError("the fix has no time; a track needs one for each")
    if ":" not in text:
        number = number_of(text, "the time", decimal_mark)
        return number / 1e3 if number > _UNIX_S[1] else number
    if "date" in cells and re.match(r"\d+:", text):
        text = f"{cells['date']} {text}"
    return unix_time_s(text, timezone.utc if "utc" in cells else zone)


def _csv(path: Path, encoding: str | None) -> Table:
    text = table_text(path, encoding)
    if table := parse_table(text, path, _TITLES, "latitude", ("date",), strict=False):
        return Table([row for row in table.rows if "latitude" in row.cells], table.decimal_mark)
    raise SounderError(
        f"{path} has no 'latitude' column; start it with time,latitude,longitude, or give a .gpx"
    )


def _gpx(path: Path) -> Table:
    try:
        root = ElementTree.fromstring(read_bytes(path).lstrip(b" \t\r\n"))
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise SounderError(f"{path} is not valid GPX ({error}); export it again") from None
    rows = []
    for number, point in enumerate(root.iterfind(".//{*}trkpt"), 1):
        cells = {
            "latitude": point.get("lat", ""),
            "longitude": point.get("lon", ""),
            "altitude": point.findtext("{*}ele", ""),
            # GPX defines its times to be UTC.
            "utc": point.findtext("{*}time", ""),
        }
        cells = {key: text.strip() for key, text in cells.items() if text.strip()}
        rows.append(Row(f"{path}, point {number}", cells))
    return Table(rows, ".")
