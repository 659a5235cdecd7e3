"""What a campaign holds: its takes, as the user has edited them, and its damaged files."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

from sdr_app.errors import SounderError
from sdr_app.storage.campaign.edits import Change, EditLog
from sdr_app.storage.campaign.location_file import DamagedError, StoredLocation
from sdr_app.storage.campaign.takes import judge_takes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DamagedFile:
    """A file that is left out.

    Attributes:
        message: a whole sentence that names the file, the cause and the cure.
        rebuilds: it is a location's file, which its IQ may make again.
    """

    path: Path
    message: str
    rebuilds: bool = False

    @classmethod
    def of(cls, path: Path, error: SounderError) -> "DamagedFile":
        return cls(path, str(error), isinstance(error, DamagedError))


@dataclass(frozen=True)
class Listing:
    """`takes` are in the order measured, and each knows whether it is the one that counts."""

    takes: list[StoredLocation]
    damaged: list[DamagedFile]


def list_campaign(locations: Path, edits: Path, thorough: bool) -> Listing:
    """Read a campaign's `locations` and `edits` folders."""
    found, damaged = [], []
    for path in sorted(locations.glob("[!.]*.h5")):
        try:
            found.append(StoredLocation.load(path, thorough))
        except SounderError as error:
            damaged.append(DamagedFile.of(path, error))
    edit_log = EditLog.read(edits)
    for path, cause in edit_log.damaged.items():
        cure = "delete it, and make the edit again"
        damaged.append(DamagedFile(path, f"{path} is damaged ({cause}) and not applied; {cure}"))
    return Listing(with_edits(_without_copies(found), edit_log), damaged)


def _without_copies(found: list[StoredLocation]) -> list[StoredLocation]:
    kept: dict[str, StoredLocation] = {}
    for each in sorted(found, key=lambda each: each.path.name != each.result.get("file")):
        original = kept.setdefault(each.header.run_id, each)
        if original is not each:
            log.info("%s is a copy of %s, and counts once", each.path.name, original.path.name)
    return sorted(kept.values(), key=lambda each: (each.header.started_ns, each.path))


def with_edits(locations: list[StoredLocation], edit_log: EditLog) -> list[StoredLocation]:
    """The locations as the user has edited them, each with its standing among these takes."""
    changes = edit_log.changes()
    takes = judge_takes(
        [each.result for each in locations],
        discarded={run_id for run_id, change in changes.items() if change.discarded},
        passed_over={run_id for run_id, change in changes.items() if change.passed_over},
    )
    return [
        _edited(replace(each, take=takes[each.header.run_id]), changes.get(each.header.run_id))
        for each in locations
    ]


def load_edited(path: Path, edits: Path) -> StoredLocation:
    """One location's file, with whatever the folder `edits` changes in it."""
    location = StoredLocation.load(path)
    return _edited(location, EditLog.read(edits).changes().get(location.header.run_id))


def _edited(location: StoredLocation, change: Change | None) -> StoredLocation:
    if change:
        header, ending = change.applied(location.header, location.ending)
        placing = {"track", "position", "tx_position", "distance_m"}
        moved = bool(placing & change.model_fields_set) and bool(
            ending.track or location.ending.track or "segments" in location.result
        )
        location = replace(location, header=header, ending=ending, route_edited=moved)
    return replace(location, result=location.labelled(location.result))
