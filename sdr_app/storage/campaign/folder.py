"""A campaign: a folder of locations, their recordings, and what is still on its way."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sdr_app.errors import SounderError

if TYPE_CHECKING:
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

    def read(self) -> "list[StoredLocation]":
        """Every readable location in the order measured, redone ones included."""
        from sdr_app.storage.campaign.location_file import StoredLocation

        found = []
        for path in self.locations.glob("[!.]*.h5"):
            try:
                found.append(StoredLocation.load(path))
            except SounderError as error:
                log.warning("left out: %s", error)
        return sorted(found, key=lambda location: (location.header.started_ns, location.path))


def current_results(results: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Without the takes that a later one replaces, or replays of such takes."""
    results = list(results)
    replaced = {result["replaces"] for result in results} - {None}
    return [result for result in results if not {result["run_id"], result["origin_id"]} & replaced]


def current(locations: "list[StoredLocation]") -> "list[StoredLocation]":
    """The locations whose results are `current_results`."""
    kept = {result["run_id"] for result in current_results(each.result for each in locations)}
    return [location for location in locations if location.header.run_id in kept]
