"""A planned list of locations: a CSV table, or just one name per line."""

import re
from dataclasses import dataclass
from pathlib import Path

from sdr_app.errors import SounderError
from sdr_app.records.header import Position
from sdr_app.storage.campaign.place_text import PLACE_TITLES, labels_in, name_of
from sdr_app.storage.campaign.table_file import Row, Table, parse_table, table_text


@dataclass(frozen=True)
class PlannedLocation:
    """A place to measure.

    Attributes:
        planned_as: its name in the plan, if it has been given another.
    """

    name: str
    note: str = ""
    position: Position | None = None
    tx_position: Position | None = None
    distance_m: float | None = None
    los: bool | None = None
    planned_as: str | None = None


def read_plan(path: Path, encoding: str | None = None) -> list[PlannedLocation]:
    """The locations in order. The columns are those of `PLACE_TITLES`; only `name` is needed."""
    text = table_text(path, encoding)
    table = parse_table(text, path, PLACE_TITLES, "name", ("name", "note")) or _names(text, path)
    plan: dict[str, PlannedLocation] = {}
    for row in table.rows:
        with row.blamed():
            name = name_of(row.cells.get("name", ""))
            if name in plan:
                raise SounderError(f"'{name}' is listed twice; give each its own name")
            plan[name] = PlannedLocation(name, **labels_in(row.cells, table.decimal_mark))
    if not plan:
        raise SounderError(f"{path} lists no location; write one name per line")
    return list(plan.values())


def _names(text: str, path: Path) -> Table:
    if path.suffix.lower() in (".csv", ".tsv") and re.search("[,;\t]", text):
        raise SounderError(f"{path} has no 'name' column; start it with a row like name,note")
    rows = [
        Row(f"{path}, line {number}", {"name": line})
        for number, line in enumerate(map(str.strip, text.split("\n")), 1)
        if line and not line.startswith("# ")
    ]
    return Table(rows, ".")
