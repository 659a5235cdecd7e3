"""`sounder azimuth`: double-directional azimuth spectra."""

import logging
from argparse import Namespace

import numpy as np

from sdr_app.cli.argument_types import FOLDER, Parser
from sdr_app.cli.arguments import add_output
from sdr_app.cli.entries import entries_of
from sdr_app.storage import files
from sdr_app.views import tables

log = logging.getLogger(__name__)


def add_arguments(parser: Parser) -> None:
    add_output(parser, FOLDER, "save spectra and figures here", False)


def run(args: Namespace) -> None:
    from sdr_app.views import figures
    from sdr_app.views.spectra import entry_spectra

    for entry in entries_of(args):
        analysis = entry.analysis()
        if not analysis.models:
            log.warning("%s has no tensors", tables.plain(entry.name))
            continue
        spectra = entry_spectra(entry, analysis.models, points=181)
        print(tables.azimuth_table(entry.name, spectra))
        if args.out:
            args.out.mkdir(parents=True, exist_ok=True)
            stem = args.out / (files.file_stem(entry.name, args.out) + ".azimuth")
            with (
                files.whole_file(stem.with_name(stem.name + ".npz"), args.force) as partial,
                partial.open("wb") as file,
            ):
                np.savez(
                    file,
                    format_version=1,
                    rx_deg=spectra.rx_deg,
                    tx_deg=spectra.tx_deg,
                    **spectra.power,
                )
            figures.save(figures.azimuth_per_tap(spectra), stem, ["pdf", "png"], args.force)
