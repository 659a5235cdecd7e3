"""`daemon`, `monitor`, `recover` and `keys`."""

import logging
from argparse import Namespace
from pathlib import Path

from sdr_app.cli import campaigns, options
from sdr_app.daemon.addresses import make_keys, running_card
from sdr_app.errors import SounderError
from sdr_app.storage.campaign import Campaign

log = logging.getLogger(__name__)


def daemon(args: Namespace) -> None:
    from sdr_app.workflows.serve import serve

    defaults = {} if args.private else options.chosen_settings(args).get("analysis", {})
    serve(
        Campaign(args.out), args.listen, args.publish, args.keys, args.port, defaults, args.private
    )


def monitor(args: Namespace) -> None:
    from sdr_app.views.monitor import watch

    address, keys = args.source, args.keys
    if Path(address).is_dir():
        card = running_card(Campaign(Path(address)))
        if not card:
            raise SounderError(
                f"no daemon serves {address}; start a measurement there, or `sounder daemon`"
            )
        address, keys = card.publish, keys or card.keys_path
    watch(address, keys, args.locations)


def recover(args: Namespace) -> None:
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


def keys(args: Namespace) -> None:
    make_keys(args.folder)
    log.info("keys are in %s; copy the folder to the other host, and give both --keys", args.folder)
