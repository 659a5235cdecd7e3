"""`sounder waveform`: write one transmit period as SigMF."""

import logging
from argparse import Namespace

from sdr_app.cli import options
from sdr_app.cli.argument_types import FILE, FLAG, Parser, add
from sdr_app.cli.arguments import add_config
from sdr_app.cli.waveform_arguments import add_waveform

log = logging.getLogger(__name__)


def add_arguments(parser: Parser) -> None:
    add(parser, "--out", FILE, "X.sigmf-meta", required=True)
    add(parser, "--force", FLAG, "overwrite")
    add_config(parser)
    add_waveform(parser)


def run(args: Namespace) -> None:
    from sdr_app.storage.iq.reference import load_waveform
    from sdr_app.storage.iq.sigmf_writer import write_waveform

    sent = load_waveform(options.config_without_radio(args))
    path = write_waveform(args.out, sent.period, sent.sample_rate_hz, args.force)
    log.info(
        "%s: %d transmitters, %d samples at %g MS/s",
        path,
        *sent.period.shape,
        sent.sample_rate_hz / 1e6,
    )
