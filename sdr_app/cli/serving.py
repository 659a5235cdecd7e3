"""Running the daemon: its sockets, its web page, and catching up on what was left behind."""

import logging
import os
import signal
import sys
import threading
from pathlib import Path
from typing import Any

from sdr_app.daemon.addresses import DaemonEndpoints
from sdr_app.daemon.client.sender import OutboxSender
from sdr_app.daemon.server.sockets import Daemon
from sdr_app.metrics.capacity import load_kernels
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.views.web import PageServer

log = logging.getLogger(__name__)

_LOOK_FOR_ORPHANS_S = 1.0


def serve(
    campaign: Campaign,
    listen: str | None,
    publish: str | None,
    keys: Path | None,
    page_port: int | None,
    defaults: dict[str, Any],
    private: bool,
) -> None:
    """Serve until told to stop. A `private` daemon also stops when its standard input closes."""
    with Daemon(campaign, listen, publish, keys, defaults) as daemon:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: daemon.stop())
        load_kernels()
        last_page = daemon.previous.page if daemon.previous else None
        page = daemon.enter_context(
            PageServer(daemon.live_state, campaign.folder.resolve().name, page_port, last_page)
        )
        endpoints = DaemonEndpoints(
            os.getpid(),
            daemon.listen,
            daemon.publish,
            page.url,
            str(keys.resolve()) if keys else None,
            private,
        )
        endpoints.write(campaign)
        log.info(
            "serving %s\n  receivers: %s\n  results:   %s\n  live page: %s",
            campaign.folder,
            endpoints.listen,
            endpoints.publish,
            endpoints.page,
        )

        def stop_with_parent() -> None:
            os.read(sys.stdin.fileno(), 1)
            daemon.stop()

        # A private daemon's parent has already dealt with any orphans.
        target = stop_with_parent if private else lambda: _catch_up(campaign, endpoints)
        threading.Thread(target=target, daemon=True).start()
        daemon.serve()


def _catch_up(campaign: Campaign, endpoints: DaemonEndpoints) -> None:
    """Deliver, to this daemon, every outbox whose receiver has gone."""
    from sdr_app.workflows.recovery import orphans

    sender = OutboxSender(lambda: (endpoints.listen, endpoints.keys_path), lambda result: None)
    failed: set[str] = set()
    rounds = 0
    while not threading.Event().wait(_LOOK_FOR_ORPHANS_S if rounds else 0):
        rounds += 1
        # What failed, perhaps for want of disk space, is tried again once a minute.
        if rounds % 60 == 0:
            failed.clear()
        for outbox in orphans(campaign, failed):
            failed.add(outbox.path.name)
            sender.add(outbox)
