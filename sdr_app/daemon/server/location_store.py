"""The daemon's side of a campaign: analysing finished locations and storing each once."""

import logging
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from sdr_app import limits
from sdr_app.analysis.evaluation import evaluate
from sdr_app.analysis.location import Analysis, no_analysis
from sdr_app.config.validation import merged
from sdr_app.errors import SounderError
from sdr_app.records.header import Ending, Header
from sdr_app.records.warnings import ResultWarning
from sdr_app.storage import files
from sdr_app.storage.campaign.edits import EditLog
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.campaign.listing import with_edits
from sdr_app.storage.campaign.location_file import StoredLocation, channel_of, labels_of
from sdr_app.storage.campaign.location_writer import LocationWriter

log = logging.getLogger(__name__)


def _origin(location: StoredLocation) -> str:
    """The id by which a redo names the take that it replaces."""
    return location.header.origin_id or location.header.run_id


class LocationStore:
    """Only the daemon that holds the campaign's lock may have one.

    Args:
        defaults: analysis settings for whatever a location's own configuration leaves unset.

    Attributes:
        locations: every take, in the order stored. The list is changed in place.
    """

    def __init__(self, campaign: Campaign, defaults: dict[str, Any]) -> None:
        self._campaign, self._defaults = campaign, defaults
        for partial in campaign.locations.glob(".*.partial"):
            partial.unlink()
        self.locations = campaign.read()

    def find(self, run_id: str) -> StoredLocation | None:
        """The stored take, unless its file has gone since, as when it is being rebuilt."""
        found = (each for each in self.locations[:] if each.header.run_id == run_id)
        return next((each for each in found if each.path.exists()), None)

    def open(self, header: Header) -> LocationWriter:
        config = merged({"analysis": self._defaults}, header.config)
        return LocationWriter(
            self._campaign.locations, header.model_copy(update={"config": config})
        )

    def store(self, writer: LocationWriter, ending: Ending) -> StoredLocation:
        """Analyse a complete location and write its file. One call at a time."""
        try:
            return self.find(writer.header.run_id) or self._store(writer, ending)
        finally:
            writer.discard()

    def _store(self, writer: LocationWriter, ending: Ending) -> StoredLocation:
        folder, edit_log = self._campaign.locations, EditLog.read(self._campaign.edits)
        others = [each for each in self.locations if each.header.run_id != writer.header.run_id]
        header = writer.header.model_copy(update={"name": _name(writer.header, others, edit_log)})
        path = folder / f"{files.FileNames.in_folder(folder).claim(header.name)}.h5"
        result = _analyse_into(writer, header, ending, path.name)
        writer.publish(path, header, ending)
        new = StoredLocation(path, header, ending, result)
        # Judging all takes anew for every location would make a large campaign quadratic.
        if header.replaces or any(each.header.replaces == _origin(new) for each in others):
            self.locations[:] = with_edits([*others, new], edit_log)
        else:
            self.locations[:] = [*others, *with_edits([new], edit_log)]
        return self.locations[-1]


def _name(header: Header, others: list[StoredLocation], edit_log: EditLog) -> str:
    """A take has the name of its location's other takes; a new location has a free one."""
    changes, names = edit_log.changes(), set()
    origin = header.origin_id or header.run_id
    is_replayed_again = any(_origin(each) == origin for each in others)
    for each in reversed(others):
        change = changes.get(each.header.run_id)
        name = change.name if change and "name" in change.model_fields_set else each.header.name
        is_later_take = each.header.replaces == origin and not is_replayed_again
        if _origin(each) == header.replaces or is_later_take:
            return name
        names.add(name)
    # The number must not push a name over the limit, or its file could not be read again.
    shortened = header.name[: limits.MAX_NAME_CHARACTERS - 8]
    candidates = chain([header.name], islice(files.numbered(shortened), 1, None))
    return next(name for name in candidates if name not in names)


def _analyse_into(
    writer: LocationWriter, header: Header, ending: Ending, file_name: str
) -> dict[str, Any]:
    """Write the fullest analysis that succeeds. The tensors are stored whatever becomes of it."""
    rows, settings = writer.settle(ending), header.settings.analysis
    identity = header.model_dump(
        include={"run_id", "started_ns", "replaces", "origin_id", "simulated", "gain_db"}
    )

    def written(analysis: Analysis) -> dict[str, Any]:
        result = analysis.result | identity | labels_of(header) | {"file": file_name}
        writer.write_analysis(replace(analysis, result=result))
        return result

    try:
        channel = channel_of(header, ending, rows, writer.taps, stays_on_disk=True)
        return written(evaluate(header, ending, rows, channel, settings))
    except Exception as error:
        if not isinstance(error, SounderError):
            log.warning("the analysis of %s failed", header.name, exc_info=error)
        text = f"not analysed: {files.describe_error(error)}"[:1000]
        failure = ResultWarning("not_analysed", text, redo=True)
    try:
        analysis = evaluate(header, ending.with_warnings([failure]), rows, None, settings)
        # Without its version, the analysis commands try again and do not trust this result.
        analysis.result.pop("analysis_version", None)
        return written(analysis)
    except Exception:
        return written(no_analysis(header.name, settings, [failure]))
