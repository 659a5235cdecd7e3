"""What a recording learns while it is made: its captures, and how its location is going.

SigMF metadata is one JSON document, and rewriting it for every capture would take quadratic
time. So the news is appended to a journal beside it, a line each, and folded in at the end.
A reader takes in a journal that a crash has left behind.
"""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from sdr_app.storage import files

JOURNAL = ".sigmf-journal"
# The keys of an ending to which each entry adds one item. Any other is replaced.
_GROWING = ("track", "gain_changes")


class Journal:
    """The journal of the metadata file `meta`. Several threads may add to it."""

    def __init__(self, meta: Path) -> None:
        self._path = meta.with_suffix(JOURNAL)
        self._path.touch()

    def add(self, entry: dict[str, Any], sync: bool = True) -> None:
        """Append {"capture": a SigMF capture}, or keys of the location's ending."""
        with self._path.open("ab") as file:
            # The newline comes first, so that a line cut off by a full disk spoils no other.
            file.write(b"\n" + json.dumps(entry).encode())
            file.flush()
            if sync:
                os.fdatasync(file.fileno())


def _entries(lines: Iterable[bytes]) -> Iterator[dict[str, Any]]:
    for line in lines:
        with suppress(ValueError, RecursionError):
            if isinstance(entry := json.loads(line), dict):
                yield entry


def _captures(path: Path) -> Iterator[dict[str, Any]]:
    with path.open("rb") as file:
        yield from (entry["capture"] for entry in _entries(file) if "capture" in entry)


def _ending_so_far(path: Path) -> dict[str, Any]:
    ending: dict[str, Any] = {}
    with path.open("rb") as file:
        for entry in _entries(file):
            for key, value in entry.items():
                if key in _GROWING:
                    ending.setdefault(key, []).append(value)
                elif key != "capture":
                    ending[key] = value
    return ending | {"interrupted": True}


def _open_location(document: dict[str, Any], meta: Path) -> dict[str, Any] | None:
    """The document's location, if its journal is there and has not been folded in."""
    if not isinstance(document.get("global"), dict) or not meta.with_suffix(JOURNAL).is_file():
        return None
    location = document["global"].setdefault("sounder:location", {})
    return location if isinstance(location, dict) and "ending" not in location else None


def take_in(document: dict[str, Any], meta: Path) -> None:
    """Complete the `document` read from `meta`, in memory, if its recording was never closed."""
    if (location := _open_location(document, meta)) is not None:
        location["ending"] = _ending_so_far(meta.with_suffix(JOURNAL))
        document["captures"] = list(_captures(meta.with_suffix(JOURNAL)))


def fold_in(document: dict[str, Any], meta: Path, ending: dict[str, Any] | None = None) -> None:
    """Write `document` to `meta` with the journal's captures, and delete the journal.

    Without an `ending`, the location is interrupted, and ends as far as the journal knows.
    """
    journal = meta.with_suffix(JOURNAL)
    if (location := _open_location(document, meta)) is not None:
        location["ending"] = _ending_so_far(journal) if ending is None else ending
        with files.whole_file(meta) as partial, partial.open("w", encoding="utf-8") as file:
            file.write(f'{{"global": {json.dumps(document["global"], indent=1)},\n"captures": [')
            for number, capture in enumerate(_captures(journal)):
                file.write(("," if number else "") + "\n " + json.dumps(capture))
            file.write('\n],\n"annotations": []}\n')
    journal.unlink(missing_ok=True)
