"""`sounder tx`: transmit the sounding signal."""

import logging
import time
from argparse import Namespace
from contextlib import suppress

from sdr_app.cli.argument_types import TIME, Parser, add
from sdr_app.cli.arguments import add_config
from sdr_app.cli.consent import add_consent, confirm_transmitting
from sdr_app.cli.radio_options import add_radio, radio_of
from sdr_app.cli.waveform_arguments import add_waveform
from sdr_app.radio.drivers.opening import open_radio
from sdr_app.radio.graphs.switched_rack import scanning, switch_plan
from sdr_app.storage.iq.reference import load_waveform

log = logging.getLogger(__name__)

# The lock is read only now and then: each read is a round trip to the radio.
_WATCH_EVERY_S = 1.0
_REPORT_EVERY_S = 10.0


def add_arguments(parser: Parser) -> None:
    add_consent(parser)
    add(parser, "--duration", TIME, "stop after this long")
    add_radio(parser)
    add_config(parser)
    add_waveform(parser)


def run(args: Namespace) -> None:
    choice, config = radio_of(args, "tx")
    waveform = load_waveform(config)
    choice.arguments("tx")
    switch_plan(choice, "tx", config, waveform)
    confirm_transmitting(choice, waveform, args.yes)
    radio = open_radio(choice, "tx", waveform, waveform.transmitters)
    from sdr_app.radio.graphs.transmit_rack import TransmitRack

    rack = TransmitRack(radio, choice.profile.tx.gain_db)

    def state() -> str:
        return f"{radio.lock_state()[0]}; {rack.summary()}"

    with suppress(KeyboardInterrupt), rack, scanning(choice, radio, config) as switches:
        start_s = shown_s = time.monotonic()
        end_s, shown = start_s + (args.duration or float("inf")), state()
        log.info("transmitting at a gain of %g dB; Ctrl-C stops it. %s", radio.gain_db, shown)
        while (left_s := end_s - time.monotonic()) > 0:
            time.sleep(min(left_s, _WATCH_EVERY_S))
            rack.check()
            if switches:
                switches.check()
            if (now := state()) != shown or time.monotonic() - shown_s > _REPORT_EVERY_S:
                shown, shown_s = now, time.monotonic()
                log.info("%.0f s: %s", shown_s - start_s, shown)
    log.info("stopped, and the radio is silent. %s", state())
