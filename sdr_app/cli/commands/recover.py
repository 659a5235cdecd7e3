"""`sounder recover`: finish what a crash left undone."""

import logging
from argparse import Namespace
from pathlib import Path

from sdr_app.cli import campaigns
from sdr_app.cli.argument_types import FLAG, FOLDER, Parser, add
from sdr_app.cli.arguments import (
    add_daemon_link,
)
from sdr_app.errors import SounderError
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.campaign.listing import DamagedFile

log = logging.getLogger(__name__)


def add_arguments(parser: Parser) -> None:
    add(parser, "out", FOLDER, "the campaign's folder")
    add(parser, "--rebuild", FLAG, "make damaged or missing locations again from their IQ")
    add_daemon_link(parser)


def run(args: Namespace) -> None:
    campaign = Campaign(args.out)
    # Some ways of copying a campaign drop its empty folders.
    if not any(map(Path.is_dir, (campaign.outbox, campaign.locations, campaign.recordings))):
        raise SounderError(f"{args.out} is not a campaign folder; check the path")
    if campaign.pending() or args.rebuild:
        from sdr_app.workflows.rebuild import rebuilt_locations

        with campaigns.open_session(args) as session:
            for outbox in rebuilt_locations(campaign) if args.rebuild else ():
                session.sender.add(outbox)
            session.deliver()
    if waiting := campaign.pending():
        raise SounderError(
            f"{len(waiting)} location(s) are in another process's hands, or failed as shown above"
        )
    if damaged := campaign.listing().damaged:
        raise SounderError("\nerror: ".join(_trouble(each, args.rebuild) for each in damaged))
    log.info("everything recorded in %s is stored", args.out)


def _trouble(damaged: DamagedFile, tried: bool) -> str:
    if not (tried and damaged.rebuilds):
        return damaged.message
    return (
        f"{damaged.path} is damaged, and no IQ was found that rebuilds it; put back a good copy, "
        "or delete the file and, if it came from `sounder replay`, run that again"
    )
