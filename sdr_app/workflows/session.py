"""A command's hold on a campaign: its daemon, its deliveries, and its locations."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sdr_app.daemon.addresses import checked_address, load_key
from sdr_app.daemon.client.launcher import Launcher
from sdr_app.errors import SounderError
from sdr_app.storage.campaign.folder import Campaign

if TYPE_CHECKING:
    from sdr_app.records.header import Header
    from sdr_app.workflows.correlator_spec import CorrelatorSpec
    from sdr_app.workflows.pipeline import Pipeline

log = logging.getLogger(__name__)

_PATIENCE_S = 5.0
_PATIENCE_FOR_OWN_DAEMON_S = 120.0


@dataclass(frozen=True)
class DaemonChoice:
    """A daemon at `address`; or else the campaign's own, started if need be."""

    address: str | None = None
    keys: Path | None = None
    page_port: int | None = None


class Session:
    """Use it in a `with` block. On entry it finishes whatever an earlier run left undone.

    Args:
        on_result: called, from another thread, with each location's result once it is stored.
    """

    def __init__(
        self, folder: Path, daemon: DaemonChoice, on_result: Callable[[dict[str, Any]], None]
    ) -> None:
        self._remote = daemon.address and (
            checked_address(daemon.address, daemon.keys),
            daemon.keys,
        )
        for name in ("client.key_secret", "daemon.key") if daemon.keys else ():
            load_key(Path(str(daemon.keys)), name)
        self.campaign = Campaign(folder).create()
        # Started first, so that its imports overlap with ours.
        self._launcher = None if self._remote else Launcher(self.campaign, daemon.page_port)
        from sdr_app.daemon.client.sender import OutboxSender

        locate = self._launcher.locate if self._launcher else lambda: self._remote or None
        self.sender = OutboxSender(locate, on_result)

    def __enter__(self) -> "Session":
        try:
            if self.campaign.pending():
                from sdr_app.workflows.recovery import orphans

                for outbox in orphans(self.campaign):
                    self.sender.add(outbox)
                self.sender.wait(_PATIENCE_FOR_OWN_DAEMON_S if self._launcher else _PATIENCE_S)
                # What was recovered is not among this run's results.
                self.sender.results.clear()
                # Nor does a location that still cannot be stored make this run a failure.
                while self.sender.failures:
                    log.warning("%s", self.sender.failures.pop())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.sender.close()
        if self._launcher:
            self._launcher.close()

    def page(self) -> str | None:
        """The live page's address, once the daemon is ready."""
        endpoints = self._launcher.wait_until_ready() if self._launcher else None
        return endpoints.page if endpoints else None

    @contextmanager
    def measuring(
        self, header: "Header", setup: "CorrelatorSpec", datatype: str | None
    ) -> "Iterator[Pipeline]":
        """A pipeline for one location, recording as `datatype` unless that is None.

        The block must call `finish`. If it does not, whatever was recorded is kept as an
        interrupted location, now or by the next command to open the campaign.
        """
        from sdr_app.daemon.client.outbox import Outbox
        from sdr_app.storage.iq import sigmf_writer
        from sdr_app.workflows.pipeline import Pipeline

        campaign, waveform = self.campaign, setup.waveform
        correlator = setup.correlator_for(header, campaign.folder)
        header = header.model_copy(update={"shape": correlator.shape})
        if datatype:
            path = sigmf_writer.reserve_recording(campaign.recordings, header.name)
            header = header.model_copy(update={"recording": str(path.relative_to(campaign.folder))})
        outbox = Outbox.create(campaign.outbox, header)
        self.sender.add(outbox)
        pipeline = None
        try:
            recorder = None
            if datatype:
                document = sigmf_writer.location_metadata(
                    header, datatype, setup.receivers, waveform.sample_rate_hz
                )
                recorder = sigmf_writer.Recorder(path, document, waveform.carrier_hz)
            pipeline = Pipeline(correlator, outbox, recorder)
            yield pipeline
        finally:
            if not outbox.finished:
                self._salvage(pipeline, outbox, recorded=bool(datatype))

    def _salvage(self, pipeline: "Pipeline | None", outbox: Any, recorded: bool) -> None:
        from sdr_app.records.header import Ending

        try:
            if pipeline:
                pipeline.stop()
                if recorded and pipeline.periods:
                    pipeline.finish(Ending(interrupted=True))
        except (OSError, SounderError):
            pass  # The same failure is already on its way to the user.
        finally:
            if not outbox.finished:
                self.sender.abandon(outbox, delete=not recorded)

    def deliver(self) -> None:
        """Wait until every location is stored, or say why one is not."""
        delivered = self.sender.wait(_PATIENCE_S)
        if not delivered and self._launcher:
            self._launcher.may_start = True
            self._launcher.wait_until_ready()
            delivered = self.sender.wait(_PATIENCE_FOR_OWN_DAEMON_S)
        failures, self.sender.failures = self.sender.failures, []
        if failures or not delivered:
            cause = failures[0] if failures else "the daemon does not answer"
            raise SounderError(
                f"{cause}. Nothing is lost: `sounder recover {self.campaign.folder}` delivers "
                "what is waiting, as does any later run into that folder"
            )
