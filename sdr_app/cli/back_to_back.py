"""Calibrating through a cable, for `calibrate` and for the prompt of `rx`."""

import logging
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sdr_app.cli.argument_types import (
    DB,
    FLAG,
    TIME,
    Parser,
    add,
)
from sdr_app.cli.keyboard import Keyboard
from sdr_app.config.schema import Config
from sdr_app.config.validation import updated
from sdr_app.errors import SounderError
from sdr_app.radio.drivers.device import Radio
from sdr_app.radio.virtual.air import DIRECT_LOSS_DB, Air
from sdr_app.records.chunk import Chunk
from sdr_app.sounding.correction.calibration import Calibration
from sdr_app.storage import files
from sdr_app.storage.campaign.calibration_file import write_calibration
from sdr_app.views.health_sheet import health_sheet
from sdr_app.workflows import measure_calibration as back_to_back
from sdr_app.workflows.apply_calibration import conditions_of
from sdr_app.workflows.correlator_spec import CorrelatorSpec
from sdr_app.workflows.port_calibration import MAX_SCANS

if TYPE_CHECKING:
    from sdr_app.radio.graphs.receive_rack import ReceiveRack

log = logging.getLogger(__name__)


def add_fixture(parser: Parser) -> None:
    group = parser.add_argument_group("back-to-back calibration")
    add(group, "--attenuation-db", DB, "loss between the antenna ports", default=0.0)
    add(group, "--cable-delay", TIME, "delay between them", default=0.0)
    add(group, "--pairs", FLAG, "one link at a time, not all through a combiner and splitter")


def fixture_of(args: Namespace) -> back_to_back.Fixture:
    if not args.attenuation_db:
        log.warning("no --attenuation-db was given, so path gains will be relative to the cable's")
    return back_to_back.Fixture(args.attenuation_db, args.cable_delay)


def _virtual_cable(
    args: Namespace, radio: Radio, pair: tuple[int, int] | None
) -> AbstractContextManager[None]:
    """Nobody can plug in a virtual radio, so it gets the cable that the options describe."""
    if not radio.air:
        return nullcontext()
    loss_db = args.attenuation_db or DIRECT_LOSS_DB
    return Air(radio.air).cabled(radio.waveform.period_s, loss_db, args.cable_delay, pair)


def through_cable(
    args: Namespace, rack: "ReceiveRack", config: Config, keyboard: Keyboard
) -> Calibration:
    radio, schedule = rack.radio, config.schedule
    if config.switching.enabled:
        schedule = updated(schedule, {"snapshots": min(schedule.snapshots, MAX_SCANS)})
        # No link is measured twice, so a drift would pass unseen for the ports' own phases.
        if args.pairs and not (radio.has_one_clock or radio.profile.reference == "external"):
            raise SounderError(
                "calibrating port by port needs carriers that stay in phase, which two GPS clocks "
                "do not; use --reference external or --transmit, or calibrate all links at once"
            )
        if args.pairs and config.receiver.tuning_offset_hz:
            raise SounderError(
                "calibrating port by port needs carriers that stay in phase; leave out "
                "receiver.tuning_offset_hz, or calibrate all links at once"
            )

    def capture(pair: tuple[int, int] | None) -> list[Chunk]:
        if (
            pair
            and keyboard.ask(
                f"Connect tx {pair[1] + 1} to rx {pair[0] + 1} through the attenuator, then "
                "press Enter: "
            )
            is None
        ):
            raise SounderError("--pairs needs Enter after each reconnection; run it in a terminal")
        # One gain for all links, or the differences between them would be meaningless.
        with _virtual_cable(args, radio, pair):
            if pair in (None, (0, 0)):
                rack.choose_gain() if args.gain is None else rack.set_gain(args.gain)
            return rack.capture(schedule)

    setup = CorrelatorSpec(config, radio.waveform, radio.channels, radio.shares_time)
    return back_to_back.calibrate(
        setup,
        capture,
        lambda: conditions_of(config, radio.facts, radio.gain_db),
        fixture_of(args),
        args.pairs,
    )


def health_sheet_path(calibration_path: Path) -> Path:
    return calibration_path.with_suffix(".health.txt")


def save_calibration(path: Path, calibration: Calibration, overwrite: bool) -> None:
    write_calibration(path, calibration, overwrite)
    sheet = health_sheet(calibration.conditions)
    files.write_text(health_sheet_path(path), sheet, overwrite)
    log.info("%s\nhealth sheet: %s", sheet, health_sheet_path(path))
    log.info(
        "calibration: %s; the links differ by %.1f dB and %.0f ns",
        path,
        np.ptp(20 * np.log10(np.abs(calibration.gain))),
        np.ptp(calibration.delay_s) * 1e9,
    )
