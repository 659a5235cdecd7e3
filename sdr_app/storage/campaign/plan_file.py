"""A planned list of locations: a CSV table, or just one name per line."""

import csv
import difflib
import io
import logging
import re
from dataclasses import dataclass
from pathlib import Path

from sdr_app import limits
from sdr_app.config.validation import validate
from sdr_app.errors import SounderError, suggest
from sdr_app.records.header import Position
from sdr_app.text_files import read_text

log = logging.getLogger(__name__)

_COLUMNS = {
    "name": ("name", "location"),
    "note": ("note", "notes", "comment", "comments", "remarks"),
    "latitude_deg": ("latitude", "lat", "latitudedeg"),
    "longitude_deg": ("longitude", "lon", "long", "lng", "longitudedeg"),
    "altitude_m": ("altitude", "alt", "altitudem"),
}
_BY_TITLE = {title: column for column, titles in _COLUMNS.items() for title in titles}


@dataclass(frozen=True)
class PlannedLocation:
    name: str
    note: str = ""
    position: Position | None = None


def _title(cell: str) -> str:
    return re.sub("[^a-z]", "", cell.lower())


def _table(text: str, path: Path) -> list[tuple[int, list[str]]] | None:
    """The rows from the header row on, with their line numbers; None if there is no header."""
    best: list[tuple[int, list[str]]] = []
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise SounderError(
                f"{path} is not a readable table ({error}); save it as CSV"
            ) from None
        # A title or a note may stand above the header.
        for start, (_, row) in enumerate(rows[:20]):
            if any(_BY_TITLE.get(_title(cell)) == "name" for cell in row):
                best = rows[start:] if not best or len(row) > len(best[0][1]) else best
                break
    return best or None


def read_plan(path: Path, encoding: str | None = None) -> list[PlannedLocation]:
    """The locations in order. Columns: name, and optionally note, latitude, longitude, altitude."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise SounderError(f"{path} is a workbook; save the sheet as CSV UTF-8")
    text = read_text(path, encoding, "save it as CSV UTF-8, or give --encoding, such as cp1252")
    text = text.replace("\u00a0", " ")
    rows = _table(text, path)
    if rows is None:
        lines = [(number, [line.strip()]) for number, line in enumerate(text.split("\n"), 1)]
        if path.suffix.lower() in (".csv", ".tsv") and re.search("[,;\t]", text):
            raise SounderError(f"{path} has no 'name' column; start it with a row like name,note")
        rows = [(0, ["name"]), *lines]
    for cell in rows[0][1]:
        if cell and _title(cell) not in _BY_TITLE:
            if difflib.get_close_matches(_title(cell), _BY_TITLE, cutoff=0.8):
                raise SounderError(f"{path}: unknown column '{cell}'. {suggest(cell, _BY_TITLE)}")
            log.warning("%s: the column %r is not used", path, cell)
    columns = [_BY_TITLE.get(_title(cell), "") for cell in rows[0][1]]
    plan: dict[str, PlannedLocation] = {}
    for number, row in rows[1:]:
        if not any(row) or row == rows[0][1] or (row[0].startswith("# ") and not any(row[1:])):
            continue
        where = f"{path}, line {number}"
        if any(row[len(columns) :]):
            raise SounderError(
                f"{where} has more cells than the header; quote text that has commas"
            )
        location = _location(
            {c: cell for c, cell in zip(columns, row, strict=False) if c and cell}, where
        )
        if location.name in plan:
            raise SounderError(
                f"{where}: '{location.name}' is listed twice; give each its own name"
            )
        plan[location.name] = location
    if not plan:
        raise SounderError(f"{path} lists no location; write one name per line")
    return list(plan.values())


def _location(cells: dict[str, str], where: str) -> PlannedLocation:
    name, note = cells.pop("name", ""), cells.pop("note", "")
    if not 0 < len(name) <= limits.MAX_NAME_CHARACTERS:
        raise SounderError(f"{where}: a name needs 1 to {limits.MAX_NAME_CHARACTERS} characters")
    # No coordinate reaches a thousand degrees, so a comma in one is a decimal comma.
    numbers = {
        key: cell.replace(",", ".").replace("\u2212", "-").strip("°'")
        for key, cell in cells.items()
    }
    marks = "[.,]" if "," in cells.get("latitude_deg", "") else ","
    if re.fullmatch(rf"-?\d{{1,2}}{marks}\d{{3}}", cells.get("altitude_m", "")):
        raise SounderError(
            f"{where}: altitude {cells['altitude_m']} is ambiguous; write whole metres"
        )
    return PlannedLocation(name, note, validate(Position, numbers, where) if numbers else None)
