"""`sounder rehearse`: run tx and rx on virtual radios."""

import logging
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from sdr_app.cli import options
from sdr_app.cli.argument_types import COUNT, FLAG, FOLDER, Parser, add
from sdr_app.config.schema import Config
from sdr_app.errors import SounderError
from sdr_app.radio.virtual import air as virtual
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.workflows.radio_choice import choose_radio

log = logging.getLogger(__name__)

_SOUNDER = [sys.executable, "-m", "sdr_app"]


def add_arguments(parser: Parser) -> None:
    add(parser, "--profile", {"metavar": "NAME"}, "the radio to imitate (n310)", default="n310")
    add(parser, "--out", FOLDER, "the campaign's folder (a new one under campaigns/)")
    add(parser, "--locations", COUNT, "(3)", default=3)
    add(parser, "--ask", FLAG, "go from location to location by hand")
    add(parser, "--one-radio", FLAG, "send and receive on one radio, as `rx --transmit` does")
    add(parser, "--calibrate", FLAG, "first calibrate through a virtual cable")


def run(args: Namespace) -> int:
    """Run `sounder tx` and `sounder rx` just as two people would, on a virtual air."""
    from sdr_app.storage.campaign.folder import Campaign

    choice, config = choose_radio(args.profile, {}, Config(), None, False, 0)
    out = args.out or options.new_campaign_folder("rehearsal")
    # This refuses the profile that has no radio.
    replace(choice, air=Path()).arguments("rx")
    virtual.build_module(choice.profile.driver)
    with tempfile.TemporaryDirectory(prefix="sounder-air-") as air:
        virtual.Air(Path(air)).ensure_channel(load_waveform(config).period_s)
        radio = ["--profile", args.profile, "--virtual", air]
        receiver = [*radio, "--transmit", "--yes"] if args.one_radio else radio
        rx = ["rx", *receiver, "--out", str(out)]
        rx += ["--ask"] if args.ask else ["--locations", str(args.locations)]
        with nullcontext() if args.one_radio else _transmitting(["tx", *radio, "--yes"]):
            if args.calibrate:
                path, loss_db = f"{air}/calibration.h5", f"{virtual.DIRECT_LOSS_DB:g}"
                if _run(["calibrate", *receiver, "--attenuation-db", loss_db, "--out", path]):
                    raise SounderError("the virtual calibration failed, as shown above")
                rx += ["--calibration", path]
            status = _run(rx)
    for location in Campaign(out).read():
        delay_s = location.result["statistics"].get("peak_delay_s")
        if location.ending.absolute and delay_s is not None:
            print(
                f"{location.header.name}: direct path at {delay_s * 1e9:.1f} ns; truth "
                f"{virtual.DIRECT_DELAY_S * 1e9:.1f} ns"
            )
    return status


def _run(arguments: list[str]) -> int:
    log.info("$ sounder %s", " ".join(arguments))
    return subprocess.run(_SOUNDER + arguments).returncode


@contextmanager
def _transmitting(arguments: list[str]) -> Iterator[None]:
    """`sounder tx`, on the air throughout the block."""
    log.info("$ sounder %s", " ".join(arguments))
    with subprocess.Popen(
        _SOUNDER + arguments, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as transmitter:
        assert transmitter.stderr
        try:
            for line in transmitter.stderr:
                log.info("  tx: %s", line.rstrip())
                if line.startswith("transmitting"):
                    break
            else:
                raise SounderError("the virtual transmitter stopped, as shown above")
            yield
        finally:
            transmitter.terminate()
            for line in transmitter.stderr.read().splitlines()[-1:]:
                log.info("  tx: %s", line)
