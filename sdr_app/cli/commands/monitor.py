"""`sounder monitor`: show a daemon's live readout in the terminal."""

from argparse import Namespace
from pathlib import Path

from sdr_app.cli.argument_types import COUNT, FOLDER, Parser, add
from sdr_app.daemon.addresses import running_daemon
from sdr_app.errors import SounderError
from sdr_app.storage.campaign.folder import Campaign


def add_arguments(parser: Parser) -> None:
    add(
        parser,
        "source",
        {"metavar": "DIR_OR_ADDRESS"},
        "a campaign folder, or a daemon's result address",
    )
    add(parser, "--keys", FOLDER, "CURVE keys")
    add(parser, "--locations", COUNT, "stop after this many have finished")


def run(args: Namespace) -> None:
    from sdr_app.views.monitor import watch

    address, keys = args.source, args.keys
    if Path(address).is_dir():
        endpoints = running_daemon(Campaign(Path(address)))
        if not endpoints:
            raise SounderError(
                f"no daemon serves {address}; start a measurement there, or `sounder daemon`"
            )
        address, keys = endpoints.publish, keys or endpoints.keys_path
    watch(address, keys, args.locations)
