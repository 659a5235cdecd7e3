"""What a campaign holds: its takes, as the user has edited them, and its damaged files."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

from sdr_app.errors import SounderError
from sdr_app.storage.campaign.edits import Change, EditLog
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.campaign.location_file import StoredLocation
from sdr_app.storage.campaign.takes import judge_takes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DamagedFile:
    """A file that is left out.

    Attributes:
        message: a whole sentence that names the file, the cause and the cure.
    """

    path: Path
    message: str

    @classmethod
    def of(cls, path: Path, error: SounderError) -> "DamagedFile":
        return cls(path, str(error))


@dataclass(frozen=True)
class Listing:
    """`takes` are in the order measured, and each knows whether it is the one that counts."""

    takes: list[StoredLocation]
    damaged: list[DamagedFile]


def list_campaign(campaign: Campaign, thorough: bool) -> Listing:
    found, damaged = [], []
    for path in sorted(campaign.locations.glob("[!.]*.h5")):
        try:
            found.append(StoredLocation.load(path))
        except SounderError as error:
            damaged.append(DamagedFile.of(path, error))
    edit_log = EditLog.read(campaign.edits)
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


def load_edited(path: Path) -> StoredLocation:
    """One location's file, with the edits of the campaign that it lies in, if any."""
    location = StoredLocation.load(path)
    changes = EditLog.read(Campaign(path.absolute().parent.parent).edits).changes()
    return _edited(location, changes.get(location.header.run_id))


def _edited(location: StoredLocation, change: Change | None) -> StoredLocation:
    if change:
        header, ending = change.applied(location.header, location.ending)
        moved = ending.track != location.ending.track or bool(
            ending.track and header.tx_position != location.header.tx_position
        )
        location = replace(location, header=header, ending=ending, route_edited=moved)
    return replace(location, result=location.labelled(location.result))
