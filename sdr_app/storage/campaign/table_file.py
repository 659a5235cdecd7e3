"""The CSV tables that people type or save from a spreadsheet: plans, edits and tracks."""

import csv
import difflib
import io
import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from sdr_app.errors import SounderError, suggest
from sdr_app.text_files import read_text

log = logging.getLogger(__name__)

#: Each column's key, with the titles that it may have, in lower-case letters only.
Titles = Mapping[str, Sequence[str]]
_Lines = list[tuple[int, list[str]]]

# A title or a note may stand above the header.
_MAX_LINES_ABOVE = 20


@dataclass(frozen=True)
class Row:
    """The `cells` that are not empty, by column. `where` names the file and the line."""

    where: str
    cells: dict[str, str]

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """An error within the block says that it is about this row."""
        try:
            yield
        except SounderError as error:
            raise SounderError(f"{self.where}: {error}") from None


@dataclass(frozen=True)
class Table:
    """`decimal_mark` is "." or ",", or empty if the table does not show which it uses."""

    rows: list[Row]
    decimal_mark: str


def table_text(path: Path, encoding: str | None) -> str:
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise SounderError(f"{path} is a workbook; save the sheet as CSV UTF-8")
    text = read_text(path, encoding, "save it as CSV UTF-8, or give --encoding, such as cp1252")
    # A table that is pasted from Markdown comes between fences, which are not locations.
    return re.sub(r"(?m)^```\w* *$", "", text.replace("\u00a0", " "))


def parse_table(
    text: str, path: Path, titles: Titles, key: str, words: Collection[str], strict: bool = True
) -> Table | None:
    """The table under the header that has the column `key`; None if there is no such header.

    Args:
        words: the columns that hold text and not numbers.
        strict: remark on other columns, and refuse one that seems to be misspelt.
    """
    by_title = {title: column for column, each in titles.items() for title in each}
    lines, delimiter = _from_header(text, path, titles[key])
    if not lines:
        return None
    header = lines[0][1]
    for cell in header if strict else ():
        if cell and _title(cell) not in by_title:
            if difflib.get_close_matches(_title(cell), by_title, cutoff=0.8):
                cure = suggest(cell, titles)
                raise SounderError(f"{path}: unknown column '{cell}'. {cure}")
            log.warning("%s: the column %r is not used", path, cell)
    columns = [by_title.get(_title(cell)) for cell in header]
    rows = [
        _row(f"{path}, line {number}", columns, header, cells)
        for number, cells in lines[1:]
        if any(cells) and cells != header and not (cells[0].startswith("# ") and not any(cells[1:]))
    ]
    numbers = [cell for row in rows for column, cell in row.cells.items() if column not in words]
    return Table(rows, _decimal_mark(numbers, delimiter))


def _title(cell: str) -> str:
    return re.sub("[^a-z]", "", cell.lower())


def _from_header(text: str, path: Path, key_titles: Sequence[str]) -> tuple[_Lines, str]:
    """The numbered rows from the header on, and the delimiter that gives it the most columns."""
    best: tuple[_Lines, str] = [], ""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise SounderError(
                f"{path} is not a readable table ({error}); save it as CSV"
            ) from None
        for start, (_, cells) in enumerate(lines[:_MAX_LINES_ABOVE]):
            if any(_title(cell) in key_titles for cell in cells):
                if not best[0] or len(cells) > len(best[0][0][1]):
                    best = lines[start:], delimiter
                break
    return best


def _row(where: str, columns: list[str | None], header: list[str], cells: list[str]) -> Row:
    if any(cells[len(columns) :]):
        raise SounderError(f"{where} has more cells than the header; quote text that has commas")
    found: dict[str, str] = {}
    for column, title, cell in zip(columns, header, cells, strict=False):
        if not (column and cell) or found.setdefault(column, cell) == cell:
            continue
        if column != "note":
            raise SounderError(
                f"{where}: the columns '{header[columns.index(column)]}' and '{title}' mean the "
                "same, and differ; delete one, or give it another title"
            )
        found[column] += f"; {cell}"
    return Row(where, found)


def _decimal_mark(numbers: list[str], delimiter: str) -> str:
    # A mark that three digits do not follow cannot be one between thousands.
    clear = (re.search(r"\d([.,])(\d{1,2}|\d{4,})\D*$", cell) for cell in numbers)
    marks = {match[1] for match in clear if match} or ({"."} if delimiter == "," else set())
    return marks.pop() if len(marks) == 1 else ""
