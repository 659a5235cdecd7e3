"""Working out what `sounder edit` is to change. Nothing is written until all of it is sound."""

import logging
from bisect import bisect_left, bisect_right
from collections import Counter
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from sdr_app.analysis.track import Track
from sdr_app.config.validation import validate
from sdr_app.errors import SounderError, suggest
from sdr_app.storage.campaign.edits import Change, EditLog
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.campaign.location_file import StoredLocation
from sdr_app.storage.campaign.place_text import PLACE_TITLES, labels_in, name_of, yes_or_no
from sdr_app.storage.campaign.table_file import parse_table, table_text
from sdr_app.storage.campaign.track_file import LoggedTrack

log = logging.getLogger(__name__)

_TITLES = {
    **PLACE_TITLES,
    "take": ("take",),
    "new_name": ("newname", "rename", "renameto"),
    "discard": ("discard", "discarded"),
}
# A fix further than this from a location says nothing about where it was.
_NEAR_S = 30.0


class Draft:
    """One edit of a campaign, in the making."""

    def __init__(self, campaign: Campaign) -> None:
        self._campaign = campaign
        self.takes = campaign.read()
        self._changes: dict[str, dict[str, Any]] = {}

    def named(self, name: str, take: int | None = None) -> list[StoredLocation]:
        """Every take of a location, or the one with this number."""
        found = [each for each in self.takes if each.header.name == name]
        if not found:
            names = {each.header.name for each in self.takes}
            raise SounderError(f"there is no location '{name}'. {suggest(name, sorted(names))}")
        chosen = [each for each in found if take is None or _number(each) == take]
        if not chosen:
            raise SounderError(f"'{name}' has takes 1 to {max(map(_number, found))}, not {take}")
        return chosen

    def set(self, takes: list[StoredLocation], **values: Any) -> None:
        for each in takes if values else ():
            changes = self._changes.setdefault(each.header.run_id, {})
            if clash := [key for key in values if changes.get(key, values[key]) != values[key]]:
                raise SounderError(f"'{each.header.name}' is given its {clash[0]} twice; keep one")
            changes.update(values)

    def prefer(self, name: str, take: int) -> None:
        """Make this take the one that counts, even if another is later or better."""
        self.set(self.named(name, take), passed_over=False, discarded=False)
        self.set([each for each in self.named(name) if _number(each) != take], passed_over=True)

    def set_from_table(self, path: Path, encoding: str | None) -> None:
        """Each row changes the location that it names. An empty cell changes nothing."""
        text = table_text(path, encoding)
        table = parse_table(text, path, _TITLES, "name", ("name", "new_name", "note"))
        if not table:
            raise SounderError(f"{path} has no 'name' column; start it with a row like name,note")
        for row in table.rows:
            with row.blamed():
                self._set_from_cells(row.cells, table.decimal_mark)

    def _set_from_cells(self, cells: dict[str, str], decimal_mark: str) -> None:
        name, take = name_of(cells.get("name", "")), cells.get("take", "").removesuffix(".0")
        if take and not take.isdecimal():
            raise SounderError(f"take is {take!r}; write its number, or nothing for every take")
        takes = self.named(name, int(take) if take else None)
        self.set(takes, **labels_in(cells, decimal_mark))
        if "discard" in cells:
            self.set(takes, discarded=yes_or_no(cells["discard"], "discard"))
        if "new_name" in cells:
            self.set(self.named(name), name=name_of(cells["new_name"]))

    def set_track(
        self, takes: list[StoredLocation], track: LoggedTrack, start_s: float | None = None
    ) -> None:
        """Give each take the part of the track that it was measured on.

        Args:
            start_s: the track's time at the first sample, if the location's own is not to be used.
        """
        missed = []
        for each in takes:
            first_s = _start_s(each, track) if start_s is None else start_s
            if first_s is None or not self._lay_track(each, track, first_s):
                when = "at an unknown time" if first_s is None else f"from {_shown(first_s, track)}"
                missed.append(f"'{each.header.name}' was measured {when}")
        span = " to ".join(_shown(track.points[end].time_s, track) for end in (0, -1))
        if len(missed) == len(takes):
            raise SounderError(
                f"the track runs from {span}, but {missed[0]}; check the file and its time zone, "
                "or say with --track-start when the recording began"
            )
        for text in missed:
            log.warning("%s, and gets nothing from a track of %s", text, span)

    def _lay_track(self, take: StoredLocation, track: LoggedTrack, first_s: float) -> bool:
        with take.opened() as (rows, _):
            length_s = float(rows[-1]["time_s"]) if len(rows) else 0.0
        times_s = [point.time_s - first_s for point in track.points]
        around = slice(max(bisect_right(times_s, 0) - 1, 0), bisect_left(times_s, length_s) + 1)
        points = tuple(
            point._replace(time_s=round(time_s, 6))
            for point, time_s in zip(track.points[around], times_s[around], strict=True)
            if -_NEAR_S <= time_s <= length_s + _NEAR_S
        )
        if not (route := Track.of(points)):
            return False
        if not (route.position(0) and route.position(length_s)):
            log.warning("the track covers only a part of '%s'", take.header.name)
        self.set([take], track=points)
        if not take.header.position and (position := route.position(0)):
            self._changes[take.header.run_id].setdefault("position", position)
        return True

    def save(self, description: str) -> list[str]:
        """Write the edit, and return the run ids of the takes that it changes."""
        changes = {key: validate(Change, each, "the edit") for key, each in self._changes.items()}
        if not changes:
            raise SounderError("nothing was given to change; see `sounder edit --help`")
        after = {
            each.header.name: self._changes.get(each.header.run_id, {}).get("name")
            for each in self.takes
        }
        uses = Counter(new or old for old, new in after.items())
        if shared := [name for name, count in uses.items() if count > 1]:
            raise SounderError(f"two locations would be named '{shared[0]}'; choose another name")
        EditLog.read(self._campaign.edits).add(description, changes)
        return list(changes)


def _number(location: StoredLocation) -> int:
    return location.take.number if location.take else 1


def _start_s(take: StoredLocation, track: LoggedTrack) -> float | None:
    """The track's time at a take's first period."""
    if not track.is_utc:
        return 0.0
    if take.ending.start_utc_s is None and take.header.source == "radio":
        # Format 1 has only the computer's time, from a moment before the first sample.
        return take.header.started_ns / 1e9
    return take.ending.start_utc_s


def _shown(time_s: float, track: LoggedTrack) -> str:
    if not track.is_utc:
        return f"{time_s:g} s"
    return f"{datetime.fromtimestamp(time_s, timezone.utc):%Y-%m-%d %H:%M:%S} UTC"
