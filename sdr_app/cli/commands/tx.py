"""`sounder tx`: transmit the sounding signal."""

import logging
import sys
import time
from argparse import Namespace
from contextlib import suppress

from sdr_app.cli.argument_types import (
    FLAG,
    TIME,
    Parser,
    add,
)
from sdr_app.cli.arguments import add_config
from sdr_app.cli.radio_options import add_radio, radio_of
from sdr_app.cli.waveform_arguments import add_waveform
from sdr_app.errors import SounderError
from sdr_app.radio.drivers.opening import open_radio
from sdr_app.storage.iq.reference import load_waveform

log = logging.getLogger(__name__)

_REPORT_EVERY_S = 10.0


def add_arguments(parser: Parser) -> None:
    add(parser, "--yes", FLAG, "I am licensed to transmit on this frequency; do not ask")
    add(parser, "--duration", TIME, "stop after this long")
    add_radio(parser)
    add_config(parser)
    add_waveform(parser)


def run(args: Namespace) -> None:
    choice, config = radio_of(args, "tx")
    waveform, gain_db = load_waveform(config), choice.profile.tx.gain_db
    choice.arguments("tx")
    if abs(waveform.period.view("f4")).max() > 1:
        raise SounderError(
            "the waveform's peaks exceed full scale and would splatter; lower waveform.amplitude"
        )
    log.info(
        "About to transmit%s on %g MHz, %g MHz wide, from %d antennas at a gain of %g dB.",
        " (virtually)" if choice.air else "",
        waveform.carrier_hz / 1e6,
        waveform.chip_rate_hz * (1 + waveform.rolloff) / 1e6,
        waveform.transmitters,
        gain_db,
    )
    if not args.yes and not (sys.stdin.isatty() and _is_confirmed()):
        raise SounderError(
            "nothing was transmitted. This may be licensed spectrum: confirm with 'yes', "
            "or add --yes"
        )
    radio = open_radio(choice, "tx", waveform, waveform.transmitters)
    from sdr_app.radio.graphs.transmit_rack import TransmitRack

    rack = TransmitRack(radio, gain_db)

    def state() -> str:
        counts = ", ".join(f"{count} {name}" for name, count in rack.counts.items())
        return (
            f"{radio.lock_state()[0]}; {counts if rack.counts_events else 'underflows show as sU'}"
        )

    with suppress(KeyboardInterrupt), rack:
        start_s = shown_s = time.monotonic()
        shown = state()
        log.info("transmitting at a gain of %g dB; Ctrl-C stops it. %s", radio.gain_db, shown)
        while time.monotonic() - start_s < (args.duration or float("inf")):
            # The lock is read only now and then: each read is a round trip to the radio.
            for _ in range(20):
                time.sleep(0.05)
                rack.tend()
            if (now := state()) != shown or time.monotonic() - shown_s > _REPORT_EVERY_S:
                shown, shown_s = now, time.monotonic()
                log.info("%.0f s: %s", shown_s - start_s, shown)
    log.info("stopped, and the radio is silent. %s", state())


def _is_confirmed() -> bool:
    print(
        "Do you hold a licence for it, or is it cabled? Type yes to transmit: ",
        end="",
        file=sys.stderr,
        flush=True,
    )
    return sys.stdin.readline().strip().lower() == "yes"
