"""A campaign: a folder of locations, their recordings, and what is still on its way."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sdr_app.errors import SounderError
from sdr_app.storage.campaign.takes import judge_takes

if TYPE_CHECKING:
    from sdr_app.storage.campaign.listing import Listing
    from sdr_app.storage.campaign.location_file import StoredLocation

log = logging.getLogger(__name__)


class Campaign:
    """The paths within a campaign's folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.locations = folder / "locations"
        self.recordings = folder / "recordings"
        self.outbox = folder / "outbox"
        self.calibrations = folder / "calibrations"
        self.edits = folder / "edits"
        self.damaged = folder / "damaged"
        self.daemon_lock = folder / "daemon.lock"
        self.endpoints_file = folder / "daemon.json"
        self.daemon_log = folder / "daemon.log"

    def create(self) -> "Campaign":
        if self.folder.exists() and not self.folder.is_dir():
            raise SounderError(f"{self.folder} is a file; a campaign needs a folder")
        for folder in (self.locations, self.outbox):
            folder.mkdir(parents=True, exist_ok=True)
        return self

    def pending(self) -> list[Path]:
        """The outboxes of locations that the daemon has not stored yet, oldest first."""
        return sorted(self.outbox.glob("*.outbox"))

    def listing(self, thorough: bool = True) -> "Listing":
        """Every take with its edits applied, and every damaged file.

        Args:
            thorough: check even the largest files against their checksums.
        """
        from sdr_app.storage.campaign.listing import list_campaign

        return list_campaign(self.locations, self.edits, thorough)

    def read(self) -> "list[StoredLocation]":
        """Every sound take in the order measured, current or not. Warns of damaged files."""
        listing = self.listing(thorough=False)
        for damaged in listing.damaged:
            log.warning("%s", damaged.message)
        return listing.takes


def current_results(results: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Of several takes of one location, only the one that counts."""
    results = list(results)
    takes = judge_takes(results)
    return [result for result in results if takes[result["run_id"]].state == "current"]


def current(locations: "list[StoredLocation]") -> "list[StoredLocation]":
    """Of a campaign's takes, those that count."""
    return [each for each in locations if not each.take or each.take.state == "current"]
