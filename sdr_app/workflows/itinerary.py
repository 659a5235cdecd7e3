"""Which location the receiver measures next, and which ones it can measure again."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from sdr_app.errors import SounderError, suggest
from sdr_app.storage.campaign.folder import current
from sdr_app.storage.campaign.location_file import StoredLocation
from sdr_app.storage.campaign.plan_file import PlannedLocation

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Visit:
    """A place, and the run id of its latest take if it has one."""

    place: PlannedLocation
    run_id: str | None = None


class Itinerary:
    """The plan's unmeasured locations in order; without a plan, the next free number.

    Args:
        stored: the campaign's takes so far, in the order measured.
        results: what the daemon makes of later takes, by run id, as they arrive.
    """

    def __init__(
        self,
        plan: list[PlannedLocation] | None,
        stored: list[StoredLocation],
        results: Mapping[str, dict[str, Any]],
    ) -> None:
        self._plan, self._results = plan, results
        takes = [each for each in stored if each.header.source == "radio"]
        self._visits: list[Visit] = []
        for take in takes:
            self._note(Visit(_place_of(take), take.header.run_id), take.header.replaces)
        # A location that was cut off, gave nothing or is discarded is measured again.
        self._passed = {
            _plan_name(_place_of(take))
            for take in current(takes)
            if take.result["tensors"] and not take.ending.interrupted
        }
        if plan and (done := self._passed & {place.name for place in plan}):
            log.info("resuming: %d of the plan's locations are measured", len(done))
        self._unfinished = {
            _plan_name(visit.place): visit
            for visit in self._visits
            if _plan_name(visit.place) not in self._passed
        }
        #: The location to measure next, or None once the plan is done.
        self.next = self._first_ahead()

    def _first_ahead(self) -> Visit | None:
        numbered = (PlannedLocation(f"location-{number:02d}") for number in count(1))
        place = next((p for p in self._plan or numbered if p.name not in self._passed), None)
        return self._visit(place) if place else None

    def _visit(self, place: PlannedLocation) -> Visit:
        earlier = self._unfinished.get(_plan_name(place))
        return Visit(place, earlier.run_id if earlier else None)

    def _note(self, visit: Visit, replaces: str | None) -> None:
        self._visits = [each for each in self._visits if each.run_id != replaces] + [visit]

    def describe_next(self, **labels: Any) -> None:
        """Change the next location. After the end of the plan, this adds one."""
        place = self.next.place if self.next else PlannedLocation("extra")
        if "name" in labels and self.next and self._plan:
            labels["planned_as"] = _plan_name(place)
        self.next = self._visit(replace(place, **labels))

    def measured(self, visit: Visit, run_id: str) -> None:
        """`visit`, which was `next` or came from `earlier`, has a new take."""
        self._note(Visit(visit.place, run_id), visit.run_id)
        name = _plan_name(visit.place)
        self._passed.add(name)
        self._unfinished.pop(name, None)
        if visit is self.next or (self.next and visit.run_id and visit.run_id == self.next.run_id):
            self.next = self._first_ahead()

    def skip(self, name: str = "") -> None:
        """Leave out the next location, or the plan's one with this name, until the next start."""
        if self.next and name in ("", self.next.place.name):
            self._passed.add(_plan_name(self.next.place))
            self.next = self._first_ahead()
            return
        ahead = [place.name for place in self._plan or () if place.name not in self._passed]
        if name not in ahead:
            cause = f"'{name}' is not among the locations ahead. {suggest(name, ahead)}"
            raise SounderError(cause if ahead else "there is no such location to skip")
        self._passed.add(name)
        if self.next and _plan_name(self.next.place) == name:
            self.next = self._first_ahead()

    def earlier(self, name: str = "") -> Visit:
        """The location to redo: the one with this name, or else the latest."""
        if not self._visits:
            raise SounderError("there is nothing to redo yet")
        if not name:
            return self._visits[-1]
        by_name = {_plan_name(each.place): each for each in self._visits}
        by_name |= {self.stored_name(each): each for each in self._visits}
        if name not in by_name:
            raise SounderError(f"'{name}' has not been measured. {suggest(name, by_name)}")
        return by_name[name]

    def stored_name(self, visit: Visit) -> str:
        """The daemon numbers a name that is taken."""
        return self._results.get(visit.run_id or "", {}).get("name", visit.place.name)


def _plan_name(place: PlannedLocation) -> str:
    return place.planned_as or place.name


def _place_of(take: StoredLocation) -> PlannedLocation:
    header = take.header
    return PlannedLocation(
        header.name,
        header.note,
        header.position,
        header.tx_position,
        header.distance_m,
        header.los,
        planned_as=(header.source_id or header.name).removeprefix("place:"),
    )
