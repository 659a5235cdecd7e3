"""`sounder sweep`: model errors over antennas, taps and SNR."""

import json
import logging
from argparse import Namespace
from collections.abc import Iterator

from sdr_app.cli.argument_types import FLAG, Parser, add, finite, list_of
from sdr_app.cli.arguments import add_inputs
from sdr_app.cli.entries import entries_of
from sdr_app.config.schema import AnalysisConfig
from sdr_app.errors import SounderError
from sdr_app.records.channel import Channel
from sdr_app.views import tables

log = logging.getLogger(__name__)


def _size(text: str) -> tuple[int, int]:
    rx, _, tx = text.partition("x")
    return int(rx), int(tx or rx)


def add_arguments(parser: Parser) -> None:
    add(
        parser,
        "--antennas",
        {"type": list_of(_size, "2,4,4x2"), "metavar": "2,4,4x2"},
        "subsets, rx by tx",
        default=[],
    )
    add(
        parser,
        "--taps",
        {"type": list_of(int, "4,7,10"), "metavar": "4,7,10"},
        "values of D",
        default=[],
    )
    add(
        parser,
        "--snr-db",
        {"type": list_of(finite, "0,10,20"), "metavar": "0,10,20"},
        "system SNRs; with a negative one first, write --snr-db=-10,0",
        default=[],
    )
    add(parser, "--json", FLAG, "print everything as JSON")
    add_inputs(parser, swept=True)


def run(args: Namespace) -> None:
    from sdr_app.analysis.sweep import sweep

    def channels() -> Iterator[tuple[Channel, AnalysisConfig]]:
        for entry in entries_of(args):
            with entry.channel() as channel:
                log.info("%s%s", tables.plain(entry.name), "" if channel else " has no tensors")
                if channel:
                    yield channel, entry.config.analysis

    cases = sweep(channels(), args.antennas, args.taps, args.snr_db)
    if not cases:
        raise SounderError("no location has usable tensors; `sounder analyze` says why")
    print(json.dumps({"cases": cases}, indent=1) if args.json else tables.sweep_table(cases))
