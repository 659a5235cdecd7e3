"""`sounder calibrate`: measure the radios back to back."""

import logging
from argparse import Namespace
from itertools import islice
from pathlib import Path

from sdr_app.cli import options
from sdr_app.cli.argument_types import FILE, FLAG, Parser, add
from sdr_app.cli.arguments import add_config
from sdr_app.cli.back_to_back import (
    add_fixture,
    fixture_of,
    health_sheet_path,
    save_calibration,
    through_cable,
)
from sdr_app.cli.keyboard import Keyboard
from sdr_app.cli.radio_options import add_receive_radio, open_rack, receive_radio_of
from sdr_app.cli.waveform_arguments import add_waveform
from sdr_app.errors import SounderError
from sdr_app.sounding.correction.calibration import Calibration
from sdr_app.storage import files
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.workflows import measure_calibration as back_to_back
from sdr_app.workflows.apply_calibration import conditions_of
from sdr_app.workflows.correlator_spec import chunks_of
from sdr_app.workflows.port_calibration import whole_scans

log = logging.getLogger(__name__)


def add_arguments(parser: Parser) -> None:
    add(parser, "--out", FILE, "FILE.h5", required=True)
    add(parser, "--force", FLAG, "overwrite")
    add(parser, "--recording", FILE, "a back-to-back recording, instead of a radio")
    add_receive_radio(parser, required=False)
    add_fixture(parser)
    add_config(parser)
    add_waveform(parser)


def run(args: Namespace) -> None:
    from sdr_app.workflows.apply_calibration import has_one_chain_each

    if not args.force:
        files.refuse_existing(args.out)
        files.refuse_existing(health_sheet_path(args.out))
    if bool(args.recording) == bool(args.profile):
        raise SounderError("give either --profile, to measure now, or --recording")
    if args.recording:
        return save_calibration(args.out, _from_recording(args), args.force)
    choice, config = receive_radio_of(args)
    with open_rack(choice, config) as rack:
        save_calibration(
            args.out, through_cable(args, rack, config, Keyboard(lambda: None)), args.force
        )
    if not (choice.profile.phase_repeatable or has_one_chain_each(config)):
        log.warning(
            "this radio's chain phases change whenever either end restarts, and then the "
            "calibration no longer holds for angles; for angles, calibrate from within `sounder rx`"
        )


def _from_recording(args: Namespace) -> Calibration:
    from sdr_app.workflows.replay import ReplayOptions, plan_replay

    if args.pairs:
        raise SounderError("one recording holds all links at once; leave out --pairs")
    how = ReplayOptions(config=options.chosen_settings(args), calibration="none")
    replay = plan_replay(args.recording, how, Campaign(Path()), 0)
    header, setup = replay.header, replay.setup
    every = chunks_of(replay.recording, setup.waveform)
    chunks = (
        whole_scans(setup, every) if setup.config.switching.enabled else list(islice(every, 16))
    )
    conditions = conditions_of(setup.config, header.details.get("radio", {}), header.gain_db)
    return back_to_back.calibrate(
        setup, lambda _: chunks, lambda: conditions, fixture_of(args), False
    )
