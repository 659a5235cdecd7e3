"""`sounder export`: write tensors for other programs."""

import logging
from argparse import Namespace

from sdr_app.cli.argument_types import (
    FOLDER,
    Parser,
    add,
)
from sdr_app.cli.arguments import (
    add_output,
)
from sdr_app.cli.entries import entries_of, output_paths
from sdr_app.errors import SounderError
from sdr_app.storage import files
from sdr_app.storage.exchange.export import SUFFIXES, write_channel, write_results_csv
from sdr_app.views.tables import plain

log = logging.getLogger(__name__)


def add_arguments(parser: Parser) -> None:
    add(parser, "--format", {"choices": ("npz", "mat", "csv", "sionna")}, "(npz)", default="npz")
    add_output(parser, FOLDER, "receives one file per location")


def run(args: Namespace) -> None:
    entries, is_csv = entries_of(args), args.format == "csv"
    paths = output_paths(
        entries, args.out, SUFFIXES[args.format], args.force, {"results"} if is_csv else set()
    )
    if is_csv:
        with files.whole_file(args.out / "results.csv", args.force) as partial:
            write_results_csv(partial, [entry.analysis().result for entry in entries])
    written = 0
    for entry, path in zip(entries, paths, strict=True):
        with entry.channel() as channel:
            if not channel:
                log.warning("%s has no accepted tensors to export", plain(entry.name))
                continue
            with files.whole_file(path) as partial:
                write_channel(partial, channel, args.format)
            written += 1
    if not written:
        raise SounderError("no location has accepted tensors; `sounder analyze` says why")
    log.info("%d location(s) written to %s", written, args.out)
