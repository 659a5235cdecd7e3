"""Finishing the locations that a killed or failed receiver left behind."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import suppress

from sdr_app.daemon.client.outbox import Outbox
from sdr_app.records.header import Ending, Header
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.files import describe_error
from sdr_app.storage.iq.formats import open_recording
from sdr_app.storage.iq.recording import ReadOptions, Recording
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.storage.iq.sigmf_journal import JOURNAL, fold_in
from sdr_app.storage.iq.sigmf_reader import DATA, META
from sdr_app.workflows.correlator_spec import CorrelatorSpec, chunks_of
from sdr_app.workflows.pipeline import Pipeline
from sdr_app.workflows.replay import own_location

log = logging.getLogger(__name__)

_STALE_PARTIAL_S = 24 * 3600


def orphans(campaign: Campaign, skip: set[str] | None = None) -> Iterator[Outbox]:
    """Every outbox that no live process holds, complete and ready to deliver.

    One that cannot be completed is left where it is, and its name is added to `skip`.
    """
    skip = set() if skip is None else skip
    for partial in campaign.outbox.glob(".*.partial"):
        with suppress(FileNotFoundError):
            if time.time() - partial.stat().st_mtime > _STALE_PARTIAL_S:
                partial.unlink()
    for path in campaign.pending():
        try:
            outbox = None if path.name in skip else Outbox.adopt(path)
            if outbox and not outbox.finished:
                outbox = _rebuilt(campaign, outbox)
        except Exception as error:
            # Whatever is wrong with one location, the folder must stay usable.
            skip.add(path.name)
            log.warning("cannot recover %s yet: %s", path.name, describe_error(error))
        else:
            if outbox:
                yield outbox


def _rebuilt(campaign: Campaign, broken: Outbox) -> Outbox | None:
    """Correlate the location again from its recording, which may hold more than the outbox."""
    header = broken.header
    try:
        # An interrupted replay lost nothing: its recording is still where it was.
        if header.source == "replay" or not header.recording:
            broken.delete()
            return None
        path = campaign.folder / header.recording
        if not path.with_suffix(DATA).stat().st_size:
            broken.delete()
            for suffix in (META, JOURNAL, DATA):
                path.with_suffix(suffix).unlink(missing_ok=True)
            return None
        log.info("recovering %s from its recording", header.name)
        if path.with_suffix(JOURNAL).exists():
            fold_in(json.loads(path.read_bytes()), path)
        recording = open_recording(path, ReadOptions())
        header, ending = own_location(recording) or (header, Ending(interrupted=True))
        outbox = correlated(campaign, recording, header, ending)
        outbox.reveal()
        return outbox
    finally:
        broken.release()


def correlated(campaign: Campaign, recording: Recording, header: Header, ending: Ending) -> Outbox:
    """A complete outbox for the location, made from its recording, and still hidden."""
    config = header.settings
    setup = CorrelatorSpec(
        config, load_waveform(config), recording.samples.channels, header.absolute_time
    )
    correlator = setup.correlator_for(header, campaign.folder)
    header = header.model_copy(update={"shape": correlator.shape})
    outbox = Outbox.create(campaign.outbox, header, hidden=True)
    try:
        pipeline = Pipeline(correlator, outbox, None)
        pipeline.expect(header, ending)
        for chunk in chunks_of(recording, setup.waveform):
            pipeline.submit(chunk)
        pipeline.finish(ending)
    except BaseException:
        outbox.delete()
        raise
    return outbox
