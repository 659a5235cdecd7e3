"""The options that choose a radio, and opening the one that they choose."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from sdr_app.cli import options
from sdr_app.cli.argument_types import DB, FLAG, FOLDER, TIME, Parser, add
from sdr_app.config.schema import Config
from sdr_app.radio.drivers.opening import open_radio
from sdr_app.radio.profiles import RadioChoice, Role
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.workflows.radio_choice import choose_radio

if TYPE_CHECKING:
    from sdr_app.radio.graphs.receive_rack import ReceiveRack


def add_radio(parser: Parser, required: bool = True) -> None:
    group = parser.add_argument_group("radio")
    add(
        group,
        "--profile",
        {"metavar": "NAME"},
        "a name from `sounder profiles`, or a file",
        required=required,
    )
    add(group, "--address", {"metavar": "IP[,IP]"}, "each board's address, or a USB serial number")
    add(group, "--discover", FLAG, "search for the radio; this broadcasts on the network")
    add(group, "--virtual", FOLDER, "use a virtual radio, whose air is this folder")
    add(
        group,
        "--reference",
        {"choices": ("gpsdo", "external", "internal")},
        "of time and frequency",
    )
    add(group, "--lock-timeout", TIME, "how long to wait for GPS (300 s)", default=300.0)
    add(group, "--gain", DB, "fixed gain; rx otherwise picks one per location")


def radio_of(args: Namespace, role: Role) -> tuple[RadioChoice, Config]:
    changes: dict[str, Any] = {
        key: value for key in ("address", "reference") if (value := getattr(args, key))
    }
    if args.gain is not None:
        changes[role] = {"gain_db": args.gain}
    config = options.config_of(args)
    return choose_radio(
        args.profile, changes, config, args.virtual, args.discover, args.lock_timeout
    )


def add_receive_radio(parser: Parser, required: bool = True) -> None:
    """The radio options of the commands that receive."""
    add_radio(parser, required)


def receive_radio_of(args: Namespace) -> tuple[RadioChoice, Config]:
    """As `radio_of`, refusing at once a choice that could not be opened."""
    choice, config = radio_of(args, "rx")
    choice.arguments("rx")
    return choice, config


@contextmanager
def open_rack(choice: RadioChoice, config: Config) -> "Iterator[ReceiveRack]":
    """The chosen radio, streaming."""
    from sdr_app.radio.graphs.receive_rack import ReceiveRack

    radio = open_radio(choice, "rx", load_waveform(config), config.receiver.antennas)
    with ReceiveRack(radio) as rack:
        yield rack
