"""What the user has changed since measuring, kept beside the locations and never in them.

Each edit is one small file that is written once. Undoing it is another such file.
"""

import json
import time
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from sdr_app.config.validation import Settings, explicit, validate
from sdr_app.errors import SounderError
from sdr_app.records.header import Distance, Ending, Header, Name, Position, Text, Token, TrackPoint
from sdr_app.storage import files

_HEADER_KEYS = ("name", "note", "position", "tx_position", "distance_m", "los")


class Change(Settings):
    """New values for one take. Only those that are set apply, and None clears one.

    Attributes:
        passed_over: the user prefers another take of this location.
    """

    name: Name = "unnamed"
    note: Text = ""
    position: Position | None = None
    tx_position: Position | None = None
    distance_m: Distance | None = None
    los: bool | None = None
    track: tuple[TrackPoint, ...] = ()
    discarded: bool = False
    passed_over: bool = False

    def values(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.model_fields_set}

    def applied(self, header: Header, ending: Ending) -> tuple[Header, Ending]:
        values = self.values()
        return (
            header.model_copy(update={key: values[key] for key in _HEADER_KEYS if key in values}),
            ending.model_copy(update={"track": self.track}) if "track" in values else ending,
        )


class Edit(Settings):
    """One command's work: `changes` by run id, or the name of the edit that it `undoes`."""

    format_version: Literal[2]
    time_ns: int
    description: str
    changes: dict[Token, Change] = Field(default_factory=dict)
    undoes: str | None = None


@dataclass
class EditLog:
    """The edits in a folder.

    Attributes:
        edits: by file name, oldest first, undone ones included.
        damaged: why each of the other files cannot be read.
    """

    folder: Path
    edits: dict[str, Edit] = field(default_factory=dict)
    damaged: dict[Path, str] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path) -> "EditLog":
        log = cls(folder)
        # The pattern leaves out what a file manager names "... - Copy.json".
        for path in sorted(folder.glob("[0-9]" * 6 + "-" + "?" * 8 + ".json")):
            try:
                data = path.read_bytes()
                if not path.stem.endswith(_checksum(data)):
                    raise SounderError("it fails its checksum")
                log.edits[path.name] = validate(Edit, json.loads(data), "it cannot be read")
            except (ValueError, OSError) as error:
                log.damaged[path] = str(error)
        return log

    def in_force(self) -> dict[str, Edit]:
        undone = {edit.undoes for edit in self.edits.values()}
        return {
            name: edit for name, edit in self.edits.items() if edit.changes and name not in undone
        }

    def changes(self) -> dict[str, Change]:
        """Each take's changes, the later ones laid over the earlier, by run id."""
        values: dict[str, dict[str, Any]] = {}
        for edit in self.in_force().values():
            for run_id, change in edit.changes.items():
                values.setdefault(run_id, {}).update(change.values())
        return {run_id: Change.model_construct(**each) for run_id, each in values.items()}

    def add(self, description: str, changes: dict[str, Change]) -> None:
        self._write(description, changes=changes)

    def undo(self) -> Edit:
        """Take back the latest edit that is still in force, and return it."""
        if not self.in_force():
            raise SounderError(f"{self.folder.parent} has no edit to undo")
        name, edit = self.in_force().popitem()
        self._write(f"undo: {edit.description}", undoes=name)
        return edit

    def _write(self, description: str, **content: Any) -> None:
        edit = Edit(format_version=2, time_ns=time.time_ns(), description=description, **content)
        text = json.dumps(explicit(edit))
        # Numbered, because the clock of a computer in the field may jump.
        names = [*self.edits, *(path.name for path in self.damaged)]
        number = max((int(name[:6]) for name in names), default=0) + 1
        name = f"{number:06d}-{_checksum(text.encode())}.json"
        files.write_text(self.folder / name, text)
        self.edits[name] = edit


def _checksum(data: bytes) -> str:
    return f"{zlib.crc32(data):08x}"
