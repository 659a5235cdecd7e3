"""Making damaged or missing location files again from their IQ."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from sdr_app.daemon.client.outbox import Outbox
from sdr_app.errors import SounderError
from sdr_app.records.header import Ending, Header
from sdr_app.storage import files
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.campaign.location_file import surviving_header
from sdr_app.storage.iq.formats import open_recording
from sdr_app.storage.iq.recording import ReadOptions, Recording
from sdr_app.storage.iq.sigmf_reader import META
from sdr_app.workflows.recovery import correlated
from sdr_app.workflows.replay import foreign_ending, own_location

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Source:
    """A location's IQ, and the `damaged` files that stand in the place of its own."""

    recording: Recording
    header: Header
    ending: Ending
    damaged: list[Path]


def rebuilt_locations(campaign: Campaign) -> Iterator[Outbox]:
    """An outbox for each location that has its IQ and no sound file. One failure stops no other.

    The location keeps its run id, so its edits and its place among the takes still hold. Its
    damaged file is moved to `damaged/`, once the new tensors are safe.
    """
    for source in _sources(campaign):
        header, recording = source.header, source.recording
        log.info("rebuilding %s from %s", header.name, recording.path)
        try:
            faults = [*recording.warnings, *(recording.slow_check or list)()]
            outbox = correlated(campaign, recording, header.with_warnings(faults), source.ending)
        except Exception as error:
            log.warning("cannot rebuild %s: %s", header.name, files.describe_error(error))
            continue
        for path in source.damaged:
            campaign.damaged.mkdir(exist_ok=True)
            stem = files.FileNames.in_folder(campaign.damaged).claim(path.stem)
            path.rename(campaign.damaged / f"{stem}.h5")
        outbox.reveal()
        yield outbox


def _sources(campaign: Campaign) -> Iterator[_Source]:
    listing = campaign.listing()
    settled = {each.header.run_id for each in listing.takes}
    settled |= {path.stem.partition("-")[2] for path in campaign.pending()}
    stored = {each.header.recording for each in listing.takes}
    damaged = {each.path: surviving_header(each.path) for each in listing.damaged if each.rebuilds}
    for path in sorted(campaign.recordings.glob(f"[!.]*{META}")):
        if str(path.relative_to(campaign.folder)) in stored:
            continue
        recording = _opened(path, {})
        own = recording and recording.samples.count and own_location(recording)
        if recording and own and own[0].run_id not in settled:
            settled.add(own[0].run_id)
            its_own = [
                file
                for file, header in damaged.items()
                if (header.run_id == own[0].run_id if header else file.stem == path.stem)
            ]
            yield _Source(recording, *own, its_own)
    # A replayed location's IQ lies elsewhere, and only its header says where.
    for file, header in damaged.items():
        if header and header.source == "replay" and header.run_id not in settled:
            settled.add(header.run_id)
            if recording := _opened(Path(str(header.recording)), header.reading or {}):
                own = own_location(recording)
                yield _Source(
                    recording, header, own[1] if own else foreign_ending(recording), [file]
                )


def _opened(path: Path, reading: dict) -> Recording | None:
    try:
        recording = open_recording(path, ReadOptions(**reading))
        own_location(recording)
    except (SounderError, OSError, TypeError) as error:
        log.warning("cannot rebuild from %s: %s", path, files.describe_error(error))
        return None
    return recording
