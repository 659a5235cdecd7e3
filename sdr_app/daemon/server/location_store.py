"""The daemon's side of a campaign: analysing finished locations and storing each once."""

from dataclasses import replace
from typing import Any

from sdr_app.analysis.evaluation import evaluate
from sdr_app.config.validation import merged
from sdr_app.errors import SounderError
from sdr_app.records.header import Ending, Header
from sdr_app.records.warnings import ResultWarning
from sdr_app.storage import files
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.campaign.location_file import (
    LocationWriter,
    StoredLocation,
    channel_of,
    labels_of,
)


def _origin(location: StoredLocation) -> str:
    """The id by which a redo names the take that it replaces."""
    return location.header.origin_id or location.header.run_id


class LocationStore:
    """Only the daemon that holds the campaign's lock may have one.

    Args:
        defaults: analysis settings for whatever a location's own configuration leaves unset.
    """

    def __init__(self, campaign: Campaign, defaults: dict[str, Any]) -> None:
        self._campaign, self._defaults = campaign, defaults
        for partial in campaign.locations.glob(".*.partial"):
            partial.unlink()
        self.locations = campaign.read()
        self.by_run = {location.header.run_id: location for location in self.locations}
        self._by_origin = {_origin(location): location for location in self.locations}
        self._names = {location.header.name for location in self.locations}

    def open(self, header: Header) -> LocationWriter:
        config = merged({"analysis": self._defaults}, header.config)
        return LocationWriter(
            self._campaign.locations, header.model_copy(update={"config": config})
        )

    def store(self, writer: LocationWriter, ending: Ending) -> StoredLocation:
        """Analyse a complete location and write its file. One call at a time."""
        try:
            if writer.header.run_id not in self.by_run:
                self._store(writer, ending)
        finally:
            writer.discard()
        return self.by_run[writer.header.run_id]

    def _store(self, writer: LocationWriter, ending: Ending) -> None:
        header, folder = writer.header, self._campaign.locations
        redone = self._by_origin.get(header.replaces or "")
        name = next(name for name in files.numbered(header.name) if name not in self._names)
        header = header.model_copy(update={"name": redone.header.name if redone else name})
        settings = header.settings.analysis
        rows = writer.settle(ending)
        try:
            analysis = evaluate(
                header, ending, rows, channel_of(header, ending, rows, writer.taps), settings
            )
        except SounderError as error:
            # The tensors are stored whatever becomes of their analysis.
            failed = ending.with_warnings(
                [ResultWarning("not_analysed", f"not analysed: {error}", redo=True)]
            )
            analysis = evaluate(header, failed, rows, None, settings)
        path = folder / f"{files.FileNames.in_folder(folder).claim(header.name)}.h5"
        result = analysis.result | labels_of(header) | {"file": path.name}
        analysis = replace(analysis, result=result)
        writer.publish(path, header, ending, analysis)
        location = StoredLocation(path, header, ending, analysis.result)
        self.by_run[header.run_id] = self._by_origin[_origin(location)] = location
        self._names.add(header.name)
        self.locations.append(location)
