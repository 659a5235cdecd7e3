"""Reading impulse or frequency responses from a table with one point in each row.

The header says what the columns are. docs/channel-files.md lists the names.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sdr_app.errors import SounderError, suggest
from sdr_app.storage.exchange.responses import Responses, instrument_text

SUFFIXES = (".csv", ".tsv", ".txt")
_HEADER_BYTES = 1 << 16
_MOST_TITLE_LINES = 200
# A title with words of several roles has the first, so delay_origin_s is no delay.
_ROLES = {
    "origin": ("origin",),
    "frequency": ("frequency", "frequencies", "freq", "f"),
    "delay": ("delay", "delays", "tau"),
    "time": ("time", "t"),
    "real": ("re", "real", "i"),
    "imaginary": ("im", "imag", "imaginary", "q"),
    "magnitude": ("mag", "magnitude", "amplitude", "abs", "gain", "db"),
    "phase": ("phase", "angle", "ang", "arg", "deg", "degrees", "rad", "radians"),
    "snapshot": ("snapshot", "tensor", "sweep"),
    "rx": ("rx",),
    "tx": ("tx",),
}
_PAIRS = (("real", "imaginary"), ("magnitude", "phase"))
_INDICES = ("snapshot", "rx", "tx")
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "ns": 1e-9, "ps": 1e-12}
_SECONDS |= dict.fromkeys(("us", "µs", "μs"), 1e-6)
_RADIANS = {"rad": 1.0, "radians": 1.0} | dict.fromkeys(("deg", "degrees", "°"), np.pi / 180)
# A spreadsheet's error, such as #DIV/0! or #N/A, is a cell and not a remark.
_REMARK = re.compile(r"[!%`]|END$|#(?![A-ZÀ-Ý/0]+[!?]|N/?[AVD]\b|#+[,;\t])")
_EXAMPLES = "'delay_s,re,im' or 'frequency_hz,magnitude_db,phase_deg'"


@dataclass(frozen=True)
class _Column:
    """A header cell. Its `trace` is an S-parameter's name, or empty."""

    place: int
    title: str
    words: tuple[str, ...]
    role: str | None
    trace: str

    @classmethod
    def of(cls, place: int, title: str) -> "_Column":
        words = tuple(re.findall(r"[^\W_]+|°", title.lower()))
        roles = [role for role, names in _ROLES.items() if set(names) & set(words)]
        role = roles[0] if roles else "phase" if "°" in words else None
        trace = next((word for word in words if re.fullmatch(r"s\d\d+", word)), "")
        return cls(place, title.strip(), words, role, trace)

    def scale(self, units: dict[str, float]) -> float | None:
        return next((units[word] for word in self.words if word in units), None)


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    columns: list[_Column]

    def having(self, *roles: str) -> list[_Column]:
        return [column for column in self.columns if column.role in roles]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    if '"' not in line:
        return line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _header(lines: list[str]) -> _Header | None:
    """The first line that names an axis and two parts of a value."""
    for number, line in enumerate(lines[:_MOST_TITLE_LINES]):
        line = line.lstrip("#%! ")[:_HEADER_BYTES]
        for delimiter in ",;\t| ":
            # "Delay (ns)" is one title, even where spaces separate the columns.
            cells = _cells(re.sub(r" +(?=[(\[])", "", line), delimiter)
            header = _Header(number, delimiter, [_Column.of(*each) for each in enumerate(cells)])
            has_pair = any(all(map(header.having, pair)) for pair in _PAIRS)
            if has_pair and header.having("frequency", "delay", "time"):
                return header
    return None


def snapshots_in(path: Path) -> str | None:
    """By its header, whether `path` holds "one" snapshot or "many"; None if it is no response."""
    header = _header(instrument_text(path, _HEADER_BYTES).split("\n"))
    if not header:
        return None
    return "many" if header.having("snapshot") else "one"


def read_response_csv(path: Path, trace: str | None = None) -> Responses:
    """The responses in `path`. `trace` chooses among several, such as "S21"."""
    lines = instrument_text(path).split("\n")
    if not (header := _header(lines)):
        raise SounderError(
            f"{path} is text, but no line of it names a delay or frequency column and both parts "
            f"of a complex value; begin it with a header such as {_EXAMPLES}"
        )
    try:
        return _responses(header, lines, trace)
    except SounderError as error:
        raise SounderError(f"{path}: {error}") from None


def _responses(header: _Header, lines: list[str], trace: str | None) -> Responses:
    # Beside a delay or a frequency, a time is when the row was measured.
    axis = _only(header.having("frequency", "delay") or header.having("time"))
    parts = _value_columns(header, trace)
    indices = [_only(header.having(role)) for role in _INDICES if header.having(role)]
    are_tones = axis.role == "frequency"
    origin = [] if are_tones or not header.having("origin") else [_only(header.having("origin"))]
    numbers, table = _table(header, lines, [axis, *parts, *indices, *origin])
    # A tone may be missing, as NaN. Nothing else may.
    checked = np.delete(table, [1, 2], axis=1) if are_tones else table
    if (bad := ~np.isfinite(checked).all(axis=1)).any():
        raise SounderError(f"line {numbers[bad.argmax()]} lacks a finite number; mend or remove it")
    given = {column.role: table[:, 3 + at] for at, column in enumerate(indices)}
    keys = [given.get(role, np.zeros(len(table))) for role in _INDICES] + [table[:, 0]]
    labels, places = zip(*(np.unique(key, return_inverse=True) for key in keys), strict=True)
    shape = tuple(map(len, labels))
    whole = int(np.prod(shape, dtype=object))
    if whole > len(table) * (2 if are_tones else 1):
        raise SounderError(
            f"it has {len(table)} rows of the {whole} that its snapshots, antennas and "
            f"{shape[3]} points call for; give every link the same points, in the same digits"
        )
    flat = np.ravel_multi_index(places, shape)
    repeated = np.setdiff1d(np.arange(len(flat)), np.unique(flat, return_index=True)[1])
    if len(repeated):
        raise SounderError(
            f"line {numbers[repeated[0]]} repeats an earlier {axis.title}; tell the responses "
            "apart with columns named snapshot, rx and tx, or save it with more digits"
        )
    values = np.full(whole, np.nan, complex)
    values[flat] = _complex(parts, table[:, 1], table[:, 2])
    points = labels[3] * _axis_scale(axis, labels[3])
    origins_s = _origins_s(origin[0], table[:, -1], places[0], numbers) if origin else None
    return Responses(
        values.reshape(shape), points if are_tones else _even(points), are_tones, origins_s
    )


def _origins_s(
    column: _Column, cells: np.ndarray, snapshots: np.ndarray, numbers: list[int]
) -> np.ndarray:
    """Each snapshot's delay origin, from the `cells` of its rows."""
    origins = cells[np.unique(snapshots, return_index=True)[1]]
    if (differs := cells != origins[snapshots]).any():
        raise SounderError(
            f"line {numbers[differs.argmax()]} has another {column.title} than the rest of its "
            "snapshot; give each snapshot one"
        )
    if not (seconds := column.scale(_SECONDS)):
        raise SounderError(f"{column.title!r} has no unit; name it delay_origin_s")
    return origins * seconds


def _only(columns: list[_Column]) -> _Column:
    if len(columns) > 1:
        titles = " and ".join(repr(column.title) for column in columns[:2])
        raise SounderError(
            f"the columns {titles} could mean the same; keep one response in a row, and tell "
            "them apart with columns named snapshot, rx and tx"
        )
    return columns[0]


def _value_columns(header: _Header, trace: str | None) -> list[_Column]:
    """The real and imaginary columns, or else the magnitude and the phase."""
    columns = header.having(*_PAIRS[0], *_PAIRS[1])
    traces = sorted({column.trace for column in columns} - {""})
    if trace and traces and trace.lower() not in traces:
        raise SounderError(f"it has no trace '{trace}'. {suggest(trace, traces)}")
    if len(traces) > 1:
        if not trace:
            raise SounderError(f"it holds {', '.join(traces).upper()}; name one with --variable")
        columns = [column for column in columns if column.trace == trace.lower()]
    for roles in _PAIRS:
        pair = [[column for column in columns if column.role == role] for role in roles]
        if all(pair):
            return [_only(each) for each in pair]
    raise SounderError(f"it lacks one part of its complex values; name columns like {_EXAMPLES}")


def _rows(header: _Header, lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Each line of data with its number from 1, without blanks, comments and repeated headers."""
    title = lines[header.line].strip()
    for number, line in enumerate(lines[header.line + 1 :], header.line + 2):
        bare = line.strip(f' \t"{header.delimiter}')
        if bare and not _REMARK.match(bare) and line.strip() != title:
            yield number, _cells(line, header.delimiter)


def _table(
    header: _Header, lines: list[str], wanted: list[_Column]
) -> tuple[list[int], np.ndarray]:
    """The line numbers of the rows, and their numbers (row, column) in the `wanted` columns."""
    width = max(column.place for column in header.columns if column.title) + 1
    numbers, texts = [], []
    for number, cells in _rows(header, lines):
        if len(cells) < width or "".join(cells[len(header.columns) :]).strip():
            raise SounderError(
                f"line {number} has {len(cells)} cells where the header has {width}; mend or "
                "remove it, and with decimal commas separate the cells by semicolons"
            )
        numbers.append(number)
        texts += [cells[column.place] for column in wanted]
    if len(numbers) < 2:
        raise SounderError("it has fewer than two rows under its header; export it again")
    commas = [text for text in texts if "," in text]
    if commas and (
        any("." in text for text in texts)
        or all(re.fullmatch(r"\s*-?[1-9]\d{0,2}(,\d{3})+\s*", text) for text in commas)
    ):
        raise SounderError(
            f"line {numbers[texts.index(commas[0]) // len(wanted)]}: the comma in {commas[0]!r} "
            "may separate thousands or decimals; save plain numbers with a decimal point"
        )
    values = np.empty(len(texts))
    for at, text in enumerate(texts):
        try:
            values[at] = float(text.replace(",", "."))
        except ValueError:
            row, column = divmod(at, len(wanted))
            raise SounderError(
                f"line {numbers[row]}: {text.strip()[:40]!r} under {wanted[column].title!r} is "
                "not a number; mend or remove the line"
            ) from None
    return numbers, values.reshape(-1, len(wanted))


def _complex(parts: list[_Column], first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if parts[0].role == "real":
        return first + 1j * second
    if not (radians := parts[1].scale(_RADIANS)):
        raise SounderError(f"{parts[1].title!r} has no unit; name it phase_deg or phase_rad")
    if {"db", "dbm", "log"} & set(parts[0].words):
        first = 10 ** (first / 20)
    elif np.any(first < 0):
        raise SounderError(
            f"{parts[0].title!r} has negative values; if in dB, name it magnitude_db"
        )
    return first * np.exp(1j * radians * second)


def _axis_scale(axis: _Column, points: np.ndarray) -> float:
    """What turns the axis into hertz or seconds. Without a unit, only its size can rule one in."""
    are_tones = axis.role == "frequency"
    if scale := axis.scale(_HERTZ if are_tones else _SECONDS):
        return scale
    largest = np.abs(points).max()
    if len(axis.words) == 1 and (largest > 3e8 if are_tones else largest < 1e-4):
        return 1.0
    names = "frequency_hz or frequency_ghz" if are_tones else "delay_s or delay_ns"
    raise SounderError(f"{axis.title!r} has no unit that is known; name it such as {names}")


def _even(delays_s: np.ndarray) -> np.ndarray:
    """The even grid that `delays_s` were rounded from; themselves if there is none."""
    grid = np.linspace(delays_s[0], delays_s[-1], len(delays_s))
    is_even = np.abs(delays_s - grid).max() <= 0.05 * np.ptp(grid) / len(grid)
    return grid if is_even else delays_s
