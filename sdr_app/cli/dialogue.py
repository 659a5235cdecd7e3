"""The conversation with whoever moves the receive rack."""

import logging
import os
import select
import sys
from collections.abc import Callable
from dataclasses import replace
from itertools import count

from sdr_app import limits
from sdr_app.config.validation import validate
from sdr_app.errors import SounderError
from sdr_app.records.header import Position
from sdr_app.storage.campaign.folder import current
from sdr_app.storage.campaign.location_file import StoredLocation
from sdr_app.storage.campaign.plan_file import PlannedLocation
from sdr_app.views.tables import plain
from sdr_app.workflows.measurement import Measurement

log = logging.getLogger(__name__)

_HELP = """Enter       measure this location
name TEXT   rename it          note TEXT   add a note          at LAT LON   give its position
r           redo the last one  s           skip this one       c            calibrate back to back
q           quit; the same command resumes"""


class Keyboard:
    """Lines from standard input, with `idle` called while nobody types."""

    def __init__(self, idle: Callable[[], None]) -> None:
        self._idle, self._typed, self._ended = idle, b"", False
        self.is_terminal = sys.stdin.isatty()

    def has_line(self, wait_s: float = 0.0) -> bool:
        if b"\n" not in self._typed and not self._ended and select.select([0], [], [], wait_s)[0]:
            data = os.read(0, 4096)
            self._typed, self._ended = self._typed + data, not data
        return b"\n" in self._typed

    def ask(self, prompt: str) -> str | None:
        """The next line, or None at the end of the input."""
        print(prompt, end="" if self.is_terminal else "\n", file=sys.stderr, flush=True)
        while not self.has_line(0.2) and not self._ended:
            self._idle()
        line, newline, self._typed = self._typed.partition(b"\n")
        return line.decode(errors="replace").strip() if line or newline else None


class Route:
    """Which location comes next: the plan's first unmeasured one, or the next free number.

    Attributes:
        last: the latest location and its run id, for a redo.
    """

    def __init__(
        self,
        plan: list[PlannedLocation] | None,
        stored: list[StoredLocation],
        name: str | None,
        note: str,
    ) -> None:
        takes = [each for each in current(stored) if each.header.source == "radio"]
        by_place = {
            (each.header.source_id or each.header.name).removeprefix("place:"): each
            for each in takes
        }
        # A take that was cut off, or gave nothing, is measured again and then replaced.
        self.unfinished = {
            place: take.header.run_id
            for place, take in by_place.items()
            if take.ending.interrupted or not take.result["tensors"]
        }
        done = by_place.keys() - self.unfinished.keys()
        numbers = (PlannedLocation(f"location-{number:02d}") for number in count(1))
        self._ahead = (place for place in plan or numbers if place.name not in done)
        self._next = (
            PlannedLocation(_checked(name)) if name and not plan else next(self._ahead, None)
        )
        if self._next and note:
            self.change(note=note)
        self.last: tuple[PlannedLocation, str] | None = None
        if by_place:
            place, take = max(by_place.items(), key=lambda item: item[1].header.started_ns)
            self.last = (
                PlannedLocation(place, take.header.note, take.header.position),
                take.header.run_id,
            )
        if plan and done:
            log.info(
                "resuming: %d of the plan's locations are measured",
                len(done & {p.name for p in plan}),
            )

    def next(self) -> PlannedLocation | None:
        return self._next

    def change(self, **changes: object) -> None:
        self._next = replace(self._next or PlannedLocation("extra"), **changes)  # type: ignore[arg-type]

    def advance(self) -> None:
        self._next = next(self._ahead, None)


def _checked(name: str) -> str:
    if not 0 < len(name) <= limits.MAX_NAME_CHARACTERS:
        raise SounderError(f"a name needs 1 to {limits.MAX_NAME_CHARACTERS} characters")
    return name.encode(errors="replace").decode()


class Operator:
    """`continuous_s` is None for snapshots, or how long to record; infinity is until Enter."""

    def __init__(
        self,
        measurement: Measurement,
        route: Route,
        keyboard: Keyboard,
        continuous_s: float | None,
        calibrate: Callable[[], None],
    ) -> None:
        self._measurement, self._route, self._keyboard = measurement, route, keyboard
        self._continuous_s, self._calibrate = continuous_s, calibrate

    def _measure(self, place: PlannedLocation, replaces: str | None) -> None:
        if self._continuous_s == float("inf"):
            log.info("recording until Enter or Ctrl-C")
        header = self._measurement.measure(place, replaces, self._continuous_s, self._pressed_enter)
        self._route.last = place, header.run_id

    def _pressed_enter(self) -> bool:
        return self._keyboard.has_line() and self._keyboard.ask("") is not None

    def _measure_next(self) -> None:
        if place := self._route.next():
            self._measure(place, self._route.unfinished.pop(place.name, None))
            self._route.advance()

    def measure_all(self, limit: int | None) -> None:
        for _ in count() if limit is None else range(limit):
            if not self._route.next():
                return
            self._measure_next()

    def converse(self) -> None:
        log.info("%s", _HELP)
        while True:
            # The verdict belongs before the next prompt, but is not worth being stuck for.
            self._measurement.session.sender.wait(3.0)
            place = self._route.next()
            line = self._keyboard.ask(
                f"next: {plain(place.name)} > " if place else "the plan is done; q quits > "
            )
            word, _, rest = (line if line is not None else "q").partition(" ")
            if word.lower() in ("q", "quit"):
                return
            if word.lower() in ("", "r", "redo"):
                self._measure_or_redo(redo=bool(word))
                continue
            try:
                self._obey(word.lower(), rest.strip())
            except SounderError as error:
                log.warning("%s", error)

    def _measure_or_redo(self, redo: bool) -> None:
        if not redo:
            self._measure_next()
        elif self._route.last:
            self._measure(*self._route.last)
        else:
            log.warning("there is nothing to redo yet")

    def _obey(self, word: str, rest: str) -> None:
        if word in ("s", "skip"):
            self._route.advance()
        elif word in ("c", "calibrate"):
            self._calibrate()
        elif word == "name":
            self._route.change(name=_checked(rest))
        elif word == "note":
            self._route.change(note=rest[:10_000])
        elif word == "at":
            degrees = dict(
                zip(
                    ("latitude_deg", "longitude_deg", "altitude_m"),
                    rest.replace(", ", " ").split(),
                    strict=False,
                )
            )
            self._route.change(position=validate(Position, degrees, "at LAT LON"))
        else:
            log.info("%s", _HELP)
