"""`sounder recover`: finish what a crash left undone."""

import logging
from argparse import Namespace

from sdr_app.cli import campaigns
from sdr_app.cli.argument_types import FOLDER, Parser, add
from sdr_app.cli.arguments import (
    add_daemon_link,
)
from sdr_app.errors import SounderError
from sdr_app.storage.campaign.folder import Campaign

log = logging.getLogger(__name__)


def add_arguments(parser: Parser) -> None:
    add(parser, "out", FOLDER, "the campaign's folder")
    add_daemon_link(parser)


def run(args: Namespace) -> None:
    campaign = Campaign(args.out)
    if not campaign.outbox.is_dir():
        raise SounderError(f"{args.out} is not a campaign folder; check the path")
    if campaign.pending():
        with campaigns.open_session(args) as session:
            session.deliver()
    if waiting := campaign.pending():
        raise SounderError(
            f"{len(waiting)} location(s) are in another process's hands, or failed as shown above"
        )
    log.info("everything recorded in %s is stored", args.out)
