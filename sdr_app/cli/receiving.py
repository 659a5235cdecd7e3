"""`rx` and `calibrate`."""

import logging
import time
from argparse import Namespace
from itertools import islice
from pathlib import Path

import numpy as np

from sdr_app.cli import campaigns, options
from sdr_app.cli.dialogue import Keyboard, Operator, Route
from sdr_app.cli.radios import radio_of
from sdr_app.config import Config
from sdr_app.errors import SounderError
from sdr_app.radio.device import open_radio
from sdr_app.radio.receive_rack import ReceiveRack
from sdr_app.sounding.calibration import Calibration
from sdr_app.sounding.chunks import Chunk
from sdr_app.storage import files
from sdr_app.storage.calibration_file import read_calibration, write_calibration
from sdr_app.storage.campaign import Campaign, current_results
from sdr_app.storage.config_file import load_waveform
from sdr_app.storage.plan_file import read_plan
from sdr_app.workflows import calibrate as back_to_back
from sdr_app.workflows.calibrations import conditions_of
from sdr_app.workflows.field import Field
from sdr_app.workflows.pipeline import Setup, chunks_of

log = logging.getLogger(__name__)


def receive(args: Namespace) -> None:
    choice, config = radio_of(args, "rx")
    choice.arguments("rx")
    plan = read_plan(args.plan, args.encoding) if args.plan else None
    calibration = read_calibration(args.calibration) if args.calibration else None
    waveform = load_waveform(config)
    with campaigns.open_session(args) as session:
        # Plan the FFTs and load the compiled code before any sample flows.
        Setup(config, waveform, config.receiver.antennas, calibration=calibration).correlator()
        route = Route(plan, session.campaign.read(), args.name, args.note)
        if route.next():
            with ReceiveRack(open_radio(choice, "rx", waveform, config.receiver.antennas)) as rack:
                campaigns.show_page(session)
                field = Field(session, rack, config, args.gain, calibration)
                keyboard = Keyboard(field.watch)

                def recalibrate() -> None:
                    field.calibration = _through_cable(args, rack, config, keyboard)
                    path = session.campaign.calibrations / f"{time.strftime('%Y%m%d-%H%M%S')}.h5"
                    _save(path, field.calibration, overwrite=False)

                operator = Operator(field, route, keyboard, args.continuous, recalibrate)
                if args.ask or (keyboard.is_terminal and not args.locations):
                    operator.converse()
                else:
                    operator.measure_all(args.locations or (None if plan else 1))
        else:
            log.info("every location in %s is measured already", args.plan)
        session.deliver()
        results = current_results(session.courier.results.values())
        campaigns.print_results(results, args.json)
    campaigns.require_tensors(results, [])


def _fixture(args: Namespace) -> back_to_back.Fixture:
    if not args.attenuation_db:
        log.warning("no --attenuation-db was given, so path gains will be relative to the cable's")
    return back_to_back.Fixture(args.attenuation_db, args.cable_delay)


def _through_cable(
    args: Namespace, rack: ReceiveRack, config: Config, keyboard: Keyboard
) -> Calibration:
    radio = rack.radio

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
        if pair in (None, (0, 0)):
            rack.choose_gain() if args.gain is None else rack.set_gain(args.gain)
        return rack.capture(config.schedule)

    setup = Setup(config, radio.waveform, radio.channels, radio.profile.keeps_utc)
    return back_to_back.calibrate(
        setup,
        capture,
        lambda: conditions_of(config, radio.facts, radio.gain_db),
        _fixture(args),
        args.pairs,
    )


def _from_recording(args: Namespace) -> Calibration:
    from sdr_app.workflows.replay import ReplayOptions, plan_replay

    if args.pairs:
        raise SounderError("one recording holds all links at once; leave out --pairs")
    how = ReplayOptions(config=options.chosen_settings(args), calibration="none")
    replay = plan_replay(args.recording, how, Campaign(Path()), 0)
    header, setup = replay.header, replay.setup
    chunks = list(islice(chunks_of(replay.recording, setup.waveform), 16))
    conditions = conditions_of(setup.config, header.details.get("radio", {}), header.gain_db)
    return back_to_back.calibrate(
        setup, lambda _: chunks, lambda: conditions, _fixture(args), False
    )


def _save(path: Path, calibration: Calibration, overwrite: bool) -> None:
    write_calibration(path, calibration, overwrite)
    log.info(
        "calibration: %s; the links differ by %.1f dB and %.0f ns",
        path,
        np.ptp(20 * np.log10(np.abs(calibration.gain))),
        np.ptp(calibration.delay_s) * 1e9,
    )


def calibrate(args: Namespace) -> None:
    if not args.force:
        files.refuse_existing(args.out)
    if bool(args.recording) == bool(args.profile):
        raise SounderError("give either --profile, to measure now, or --recording")
    if args.recording:
        return _save(args.out, _from_recording(args), args.force)
    choice, config = radio_of(args, "rx")
    with ReceiveRack(
        open_radio(choice, "rx", load_waveform(config), config.receiver.antennas)
    ) as rack:
        _save(args.out, _through_cable(args, rack, config, Keyboard(lambda: None)), args.force)
    if not choice.profile.phase_repeatable:
        log.warning(
            "this radio's chain phases change whenever either end restarts, and then the "
            "calibration no longer holds for angles; for angles, calibrate from within `sounder rx`"
        )
