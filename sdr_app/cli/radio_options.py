"""The options that choose a radio, and opening the one that they choose."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from sdr_app.cli import options
from sdr_app.cli.argument_types import COUNT, DB, FLAG, FOLDER, TIME, Parser, add
from sdr_app.cli.consent import add_consent, confirm_transmitting
from sdr_app.config.schema import Config
from sdr_app.errors import SounderError
from sdr_app.radio.drivers.opening import check_channels, open_ends, open_radio
from sdr_app.radio.graphs.switched_rack import scanning, switch_plan
from sdr_app.radio.profiles import RadioChoice, Role
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.workflows.radio_choice import as_both_ends, choose_radio

if TYPE_CHECKING:
    from sdr_app.radio.graphs.receive_rack import ReceiveRack

log = logging.getLogger(__name__)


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
    if (tx_gain_db := getattr(args, "tx_gain", None)) is not None:
        if not args.transmit:
            raise SounderError("--tx-gain goes with --transmit; `sounder tx` has its own --gain")
        changes["tx"] = {"gain_db": tx_gain_db}
    config = options.config_of(args)
    return choose_radio(
        args.profile, changes, config, args.virtual, args.discover, args.lock_timeout
    )


def add_transmit(parser: Parser, purpose: str) -> None:
    """The options of a command that transmits only when asked to."""
    group = parser.add_argument_group("transmitting")
    add(group, "--transmit", FLAG, purpose)
    add(group, "--tx-gain", DB, "the transmit gain (the profile's)")
    add_consent(group)


def add_receive_radio(parser: Parser, required: bool = True) -> None:
    """The radio options of the commands that receive."""
    add_radio(parser, required)
    add(parser, "--receivers", COUNT, "receive chains (the profile's)", dest="receiver.antennas")
    add_transmit(parser, "send from the same radio, which then needs no GPS and no `sounder tx`")


def receive_radio_of(args: Namespace) -> tuple[RadioChoice, Config]:
    """As `radio_of`, refusing at once a choice that could not be opened.

    With --transmit, this is where the user is asked.
    """
    choice, config = radio_of(args, "rx")
    choice.arguments("rx")
    if args.transmit:
        choice = as_both_ends(choice, keep_reference=bool(args.reference))
        check_channels(choice, _channels_of_both_ends(config))
    switch_plan(choice, "rx", config, load_waveform(config))
    if args.transmit:
        confirm_transmitting(choice, load_waveform(config), args.yes)
    return choice, config


def _channels_of_both_ends(config: Config) -> dict[Role, int]:
    return {"rx": config.receiver.antennas, "tx": config.waveform.transmitters}


@contextmanager
def open_rack(choice: RadioChoice, config: Config) -> "Iterator[ReceiveRack]":
    """The chosen radio, streaming. If it is both ends, it transmits until the block ends."""
    from sdr_app.radio.graphs.one_radio_rack import OneRadioRack
    from sdr_app.radio.graphs.receive_rack import ReceiveRack
    from sdr_app.radio.graphs.transmit_rack import TransmitRack

    waveform = load_waveform(config)
    if not choice.is_both_ends:
        with (
            ReceiveRack(open_radio(choice, "rx", waveform, config.receiver.antennas)) as rack,
            scanning(choice, rack.radio, config) as rack.switches,
        ):
            yield rack
        return
    ends = open_ends(choice, waveform, _channels_of_both_ends(config))
    with TransmitRack(ends["tx"], choice.profile.tx.gain_db) as transmitter:
        log.info("transmitting at a gain of %g dB until this command ends", ends["tx"].gain_db)
        with (
            OneRadioRack(ends["rx"], transmitter) as rack,
            scanning(choice, rack.radio, config) as rack.switches,
        ):
            yield rack
    log.info("the transmitter is silent; %s", transmitter.summary())
