"""`sounder rehearse`: run tx and rx on virtual radios."""

import logging
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

from sdr_app.cli import options
from sdr_app.cli.argument_types import COUNT, FLAG, FOLDER, Parser, add
from sdr_app.config.schema import Config
from sdr_app.errors import SounderError
from sdr_app.radio.virtual import air as virtual
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.workflows.radio_choice import choose_radio

log = logging.getLogger(__name__)


def add_arguments(parser: Parser) -> None:
    add(parser, "--profile", {"metavar": "NAME"}, "the radio to imitate (n310)", default="n310")
    add(parser, "--out", FOLDER, "the campaign's folder (a new one under campaigns/)")
    add(parser, "--locations", COUNT, "(3)", default=3)
    add(parser, "--ask", FLAG, "go from location to location by hand")


def run(args: Namespace) -> int:
    """Run `sounder tx` and `sounder rx` just as two people would, on a virtual air."""
    from sdr_app.storage.campaign.folder import Campaign

    choice, config = choose_radio(args.profile, {}, Config(), None, False, 0)
    out = args.out or options.new_campaign_folder("rehearsal")
    virtual.build_module(
        choice.profile.driver
    ) if choice.profile.driver != "loopback" else choice.arguments("rx")
    with tempfile.TemporaryDirectory(prefix="sounder-air-") as air:
        virtual.Air(Path(air)).ensure_channel(load_waveform(config).period_s)
        shared = ["--profile", args.profile, "--virtual", air]
        tx = ["tx", *shared, "--yes"]
        rx = [
            "rx",
            *shared,
            "--out",
            str(out),
            *(["--ask"] if args.ask else ["--locations", str(args.locations)]),
        ]
        sounder = [sys.executable, "-m", "sdr_app"]
        log.info("$ sounder %s", " ".join(tx))
        with subprocess.Popen(
            sounder + tx, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as transmitter:
            assert transmitter.stderr
            try:
                for line in transmitter.stderr:
                    log.info("  tx: %s", line.rstrip())
                    if line.startswith("transmitting"):
                        break
                else:
                    raise SounderError("the virtual transmitter stopped, as shown above")
                log.info("$ sounder %s", " ".join(rx))
                status = subprocess.run(sounder + rx).returncode
            finally:
                transmitter.terminate()
                for line in transmitter.stderr.read().splitlines()[-1:]:
                    log.info("  tx: %s", line)
    for location in Campaign(out).read():
        delay_s = location.result["statistics"].get("peak_delay_s")
        if location.ending.absolute and delay_s is not None:
            print(
                f"{location.header.name}: direct path at {delay_s * 1e9:.1f} ns; truth "
                f"{virtual.DIRECT_DELAY_S * 1e9:.1f} ns"
            )
    return status
