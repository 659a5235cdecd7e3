"""A campaign: a folder of locations, their recordings, and what is still on its way."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from sdr_app.errors import SounderError

if TYPE_CHECKING:
    from sdr_app.storage.location_file import StoredLocation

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
        self.daemon_card = folder / "daemon.json"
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
        from sdr_app.storage.location_file import StoredLocation

        found = []
        for path in self.locations.glob("[!.]*.h5"):
            try:
                found.append(StoredLocation.load(path))
            except SounderError as error:
                log.warning("left out: %s", error)
        return sorted(found, key=lambda location: (location.header.started_ns, location.path))


def current(locations: "Iterable[StoredLocation]") -> "list[StoredLocation]":
    """Without the locations that a later one replaces."""
    locations = list(locations)
    replaced = {location.header.replaces for location in locations}
    return [location for location in locations if location.header.run_id not in replaced]
