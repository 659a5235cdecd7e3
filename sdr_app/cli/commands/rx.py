"""`sounder rx`: measure locations with a radio."""

import logging
import sys
import time
from argparse import Namespace

from sdr_app.cli import campaigns
from sdr_app.cli.argument_types import (
    COUNT,
    FILE,
    FLAG,
    TEXT,
    TIME,
    Parser,
    add,
)
from sdr_app.cli.arguments import (
    add_campaign,
)
from sdr_app.cli.back_to_back import add_fixture, save_calibration, through_cable
from sdr_app.cli.dialogue import Operator
from sdr_app.cli.keyboard import Keyboard
from sdr_app.cli.place_arguments import add_position, allow_negative_values, position_given
from sdr_app.cli.radio_options import add_receive_radio, open_rack, receive_radio_of
from sdr_app.storage.campaign.calibration_file import read_calibration
from sdr_app.storage.campaign.folder import current_results
from sdr_app.storage.campaign.place_text import name_of, note_of
from sdr_app.storage.campaign.plan_file import read_plan
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.workflows.correlator_spec import CorrelatorSpec
from sdr_app.workflows.disk import DiskBudget
from sdr_app.workflows.itinerary import Itinerary
from sdr_app.workflows.measurement import Measurement

log = logging.getLogger(__name__)


def add_arguments(parser: Parser) -> None:
    add(parser, "--plan", FILE, "a list of locations; those measured already are skipped")
    add(parser, "--encoding", {"metavar": "NAME"}, "of the plan, if not Unicode, such as cp1252")
    add(parser, "--name", TEXT, "of the first location, if there is no plan")
    add(parser, "--note", TEXT, "on the first location", default="")
    allow_negative_values(parser)
    add_position(parser, "--tx-position", "the transmitter's")
    add(parser, "--locations", COUNT, "measure this many without asking")
    add(parser, "--ask", FLAG, "take commands from standard input even if it is no terminal")
    add(
        parser,
        "--continuous",
        TIME,
        "record every period, for TIME or until Enter",
        nargs="?",
        const=float("inf"),
    )
    add(parser, "--calibration", FILE, "apply this calibration")
    add_receive_radio(parser)
    add_fixture(parser)
    add_campaign(parser)


def _first_labels(args: Namespace) -> dict[str, str]:
    if args.name and args.plan:
        log.warning("--name is not used, because the plan names the locations")
    if args.locations and args.ask:
        log.warning("--locations is not used, because --ask leaves it to you when to quit")
    labels = {"note": note_of(args.note)} if args.note else {}
    return labels | ({"name": name_of(args.name)} if args.name and not args.plan else {})


def run(args: Namespace) -> None:
    choice, config = receive_radio_of(args)
    plan = read_plan(args.plan, args.encoding) if args.plan else None
    calibration = read_calibration(args.calibration) if args.calibration else None
    waveform, tx_position = load_waveform(config), position_given(args.tx_position)
    first = _first_labels(args)
    with campaigns.open_session(args) as session:
        # Plan the FFTs and load the compiled code before any sample flows.
        CorrelatorSpec(
            config, waveform, config.receiver.antennas, calibration=calibration
        ).correlator()
        itinerary = Itinerary(plan, session.campaign.read(), session.sender.results)
        if first and itinerary.next:
            itinerary.describe_next(**first)
        if not itinerary.next:
            log.info("every location in %s is measured already", args.plan)
        converses = args.ask or (sys.stdin.isatty() and not args.locations)
        # At a prompt there is something to do even after the plan's end: a redo.
        if itinerary.next or converses:
            # Before the radio is opened, which may take minutes.
            disk = DiskBudget(session.campaign.folder, config, waveform)
            disk.require(args.continuous)
            if args.continuous and converses:
                disk.tell(disk.lasts_s(), now=True)
            with open_rack(choice, config) as rack:
                campaigns.show_page(session)
                measurement = Measurement(
                    session, rack, config, args.gain, calibration, tx_position
                )
                keyboard = Keyboard(measurement.watch)

                def recalibrate() -> None:
                    measurement.calibration = through_cable(args, rack, config, keyboard)
                    path = session.campaign.calibrations / f"{time.strftime('%Y%m%d-%H%M%S')}.h5"
                    save_calibration(path, measurement.calibration, overwrite=False)

                operator = Operator(measurement, itinerary, keyboard, args.continuous, recalibrate)
                if converses:
                    operator.converse()
                else:
                    operator.measure_all(args.locations or (None if plan else 1))
        session.deliver()
        results = current_results(session.sender.results.values())
        campaigns.print_results(results, args.json)
    campaigns.require_tensors(results, [])
