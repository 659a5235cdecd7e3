"""The conversation with whoever moves the receive rack."""

import logging
import math
import time
from collections.abc import Callable
from itertools import count
from typing import Any

from sdr_app.cli.keyboard import Keyboard
from sdr_app.errors import SounderError
from sdr_app.storage.campaign import place_text
from sdr_app.views.tables import plain
from sdr_app.workflows.itinerary import Itinerary, Visit
from sdr_app.workflows.measurement import Measurement

log = logging.getLogger(__name__)

_HELP = """Enter       measure this location. To describe it first:
            name TEXT, note TEXT, at LAT LON, distance METRES, los, nlos
r [NAME]    redo the last one, or the one named
s [NAME]    skip this one, or the one named
c           calibrate back to back
q           quit; the same command resumes"""
_SHORT = {"r": "redo", "s": "skip", "c": "calibrate", "q": "quit", "?": "help", "h": "help"}
_TAKE_NOTHING = ("calibrate", "quit", "help", "los", "nlos")
_LABELS: dict[str, Callable[[str], dict[str, Any]]] = {
    "name": lambda text: {"name": place_text.name_of(text)},
    "note": lambda text: {"note": place_text.note_of(text)},
    "at": lambda text: {"position": place_text.position_of(text)},
    "distance": lambda text: {"distance_m": place_text.distance_of(text)},
    "los": lambda _: {"los": True},
    "nlos": lambda _: {"los": False},
}
# The verdict belongs before the next prompt, but is not worth being stuck for.
_WAIT_FOR_VERDICT_S = 3.0
# An Enter this soon after the one that began a recording is a slip, and does not end it.
_DOUBLE_PRESS_S = 1.5


class Operator:
    """`continuous_s` is None for snapshots, or how long to record; infinity is until Enter."""

    def __init__(
        self,
        measurement: Measurement,
        itinerary: Itinerary,
        keyboard: Keyboard,
        continuous_s: float | None,
        calibrate: Callable[[], None],
    ) -> None:
        self._measurement, self._itinerary, self._keyboard = measurement, itinerary, keyboard
        self._continuous_s, self._calibrate = continuous_s, calibrate
        self._sender = measurement.session.sender
        self._latest_run_id = ""

    def measure_all(self, limit: int | None) -> None:
        for _ in count() if limit is None else range(limit):
            if not self._itinerary.next:
                return
            self._measure(self._itinerary.next)

    def _measure(self, visit: Visit) -> None:
        if self._continuous_s == math.inf:
            log.info("recording until Enter or Ctrl-C")
        began_s = time.monotonic()

        def pressed_enter() -> bool:
            pressed = self._keyboard.take_line() is not None
            too_soon = self._keyboard.is_terminal and time.monotonic() - began_s < _DOUBLE_PRESS_S
            return pressed and not too_soon

        take = self._measurement.measure(
            visit.place, visit.run_id, self._continuous_s, pressed_enter
        )
        self._itinerary.measured(visit, take.run_id)
        self._latest_run_id = take.run_id

    def converse(self) -> None:
        log.info("%s", _HELP)
        was_busy = True
        while True:
            if was_busy:
                self._sender.wait(_WAIT_FOR_VERDICT_S)
            line = self._keyboard.ask(self._prompt, typed_ahead=not was_busy)
            was_busy = False
            try:
                word, argument = _command(line)
                visit = self._to_measure(word, argument)
                was_busy = bool(visit) or word == "calibrate"
                if word == "quit":
                    return
                if not visit:
                    self._obey(word, argument)
            except SounderError as error:
                log.warning("%s", plain(str(error)))
                continue
            # A radio or a disk that fails ends the conversation.
            if visit:
                self._measure(visit)

    def _prompt(self) -> str:
        visit, result = self._itinerary.next, self._sender.results.get(self._latest_run_id)
        ahead = f"next: {plain(visit.place.name)} > " if visit else "the plan is done; q quits > "
        if not result or result["verdict"]["good"]:
            return ahead
        name = plain(result["name"])
        if result.get("take", {}).get("state") == "worse":
            return f"{name} keeps its earlier, better take; r tries again. Otherwise, {ahead}"
        return f"{name} needs a redo: type r. Otherwise, {ahead}"

    def _to_measure(self, word: str, argument: str) -> Visit | None:
        if word == "redo":
            return self._itinerary.earlier(argument)
        return None if word else self._itinerary.next

    def _obey(self, word: str, argument: str) -> None:
        if word == "skip":
            self._itinerary.skip(argument)
        elif word == "calibrate":
            self._calibrate()
        elif word in _LABELS:
            self._itinerary.describe_next(**_LABELS[word](argument))
        elif word:
            log.info("%s%s", "" if word == "help" else f"there is no command {word!r}\n", _HELP)


def _command(line: str | None) -> tuple[str, str]:
    """The command's full name and its argument. The end of the input quits."""
    word, argument = [*("quit" if line is None else line).split(maxsplit=1), "", ""][:2]
    word = _SHORT.get(word.lower(), word.lower())
    if argument and word in _TAKE_NOTHING:
        raise SounderError(f"nothing was done, because {word} takes nothing after it")
    return word, argument
